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

# In one problem. NumPy's arrays may stand in for JAX's, whose interface they share.
Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
Rows: TypeAlias = Float[Array, " rows"]
Indices: TypeAlias = Int[Array, " chosen"]
RowMask: TypeAlias = Bool[Array, " rows"]
Point: TypeAlias = Float[Array, " columns"]
ColumnMask: TypeAlias = Bool[Array, " columns"]
Square: TypeAlias = Float[Array, "columns columns"]
Tall: TypeAlias = Float[Array, "rows columns"]
TermRows: TypeAlias = Float[Array, "terms rows"]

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
