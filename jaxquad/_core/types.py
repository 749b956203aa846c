"""Names for the arrays that recur, with their shapes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

if TYPE_CHECKING:
    import pandas as pd

# Outside a trace, NumPy does the work that is not worth a program, with the same code.
# A type checker cannot follow that choice.
if TYPE_CHECKING:
    Either: TypeAlias = Any
else:
    Either = Array | np.ndarray

# In one problem.
Scalar: TypeAlias = Float[Either, ""]
Flag: TypeAlias = Bool[Either, ""]
Count: TypeAlias = Int[Either, ""]
Rows: TypeAlias = Float[Either, " rows"]
Indices: TypeAlias = Int[Either, " chosen"]
RowMask: TypeAlias = Bool[Either, " rows"]
Point: TypeAlias = Float[Either, " columns"]
ColumnMask: TypeAlias = Bool[Either, " columns"]
Square: TypeAlias = Float[Either, "columns columns"]
Tall: TypeAlias = Float[Either, "rows columns"]
TermRows: TypeAlias = Float[Either, "terms rows"]

# In a batch of problems.
Scalars: TypeAlias = Float[Either, "*fits"]
Flags: TypeAlias = Bool[Either, "*fits"]
Counts: TypeAlias = Int[Either, "*fits"]
Points: TypeAlias = Float[Either, "*fits columns"]
Squares: TypeAlias = Float[Either, "*fits columns columns"]
Talls: TypeAlias = Float[Either, "*fits rows columns"]
Samples: TypeAlias = Float[Either, "*fits rows"]

# What users give, and what they get back in the same kind.
Numbers: TypeAlias = "ArrayLike | list | tuple | pd.Series | pd.DataFrame"
Values: TypeAlias = "Array | np.ndarray | pd.Series | pd.DataFrame"
Labels: TypeAlias = "pd.Index | None"
Labelled: TypeAlias = "pd.Series | pd.DataFrame"
Portfolio: TypeAlias = "Numbers | Mapping"

# `Values`, where the kind and the shape of an argument decide which one. The caller
# knows; a union would make it assert that at every use.
if TYPE_CHECKING:
    SameKind: TypeAlias = Any
else:
    SameKind = Values
