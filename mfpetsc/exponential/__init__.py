"""Actions of exp and φ₁: the only code that touches SLEPc."""
