"""How large a formula may be. Each limit is checked before the memory is asked for."""

MAX_FORMULA_LENGTH = 20_000
MAX_NESTING = 50
MAX_EXPANDED_TERMS = 20_000
MAX_LINEAR_LEVELS = 1_000
MAX_LINEAR_COLUMNS = 2_000
MAX_BY_LEVELS = 200
