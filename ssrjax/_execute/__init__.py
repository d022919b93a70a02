"""Running lanes in chunks over devices. All that depends on the backend is here."""
