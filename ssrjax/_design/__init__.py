"""From a reliability target to the design, or the test, that meets it."""
