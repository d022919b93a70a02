"""Probability laws of strengths and stresses."""

from ssrjax._distributions import scipy_families as scipy_families  # which tells `conversion` of them
