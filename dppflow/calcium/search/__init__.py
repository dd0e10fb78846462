"""Find the sources of light: DPP and non-negative factorisation, a patch at a time."""
