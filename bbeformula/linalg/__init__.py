"""Compiled linear algebra, which knows nothing of splines or of statistics."""
