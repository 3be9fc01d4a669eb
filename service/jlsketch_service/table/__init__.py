"""A collection's sketches in memory, and the search over them.

table     the rows, and what changed since the last checkpoint
keys      key to row, and the keys in order
growth    arrays that grow without being copied
shadow    the rows again as int8, with a bound on what that loses
search    a query's way through the scan, and its ties
scan      the kernel: bounds from the shadow, exact values where a bound cannot decide
simd      the integer dot products, as LLVM vectors
"""

from jlsketch_service.table.search import Hit
from jlsketch_service.table.table import Table, warm_up

__all__ = ["Hit", "Table", "warm_up"]
