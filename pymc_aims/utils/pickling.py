"""Pickle a model's functions for other processes. Checkpoints never contain pickles."""

import contextlib
import io
import pickle
from typing import Any

import cloudpickle
from pytensor.compile.ops import FromFunctionOp


class _Pickler(cloudpickle.Pickler):
    """A pickler that sends a `wrap_py` Op by value if its function cannot be imported.

    PyTensor pickles such an Op by name, which fails in a worker if the function was defined in a
    notebook, in the main script or inside another function.
    """

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) is not FromFunctionOp:
            return super().reducer_override(obj)
        state = vars(obj)
        function = state["_FromFunctionOp__fn"]
        if getattr(function, "__module__", "__main__") != "__main__":
            with contextlib.suppress(pickle.PicklingError, AttributeError):
                return obj.__reduce__()
        # None stands in for `infer_shape`, which is restored from `state`.
        return FromFunctionOp, (function, obj.itypes, obj.otypes, None), state


def dumps(obj: object) -> bytes:
    """Return bytes for `pickle.loads`, including any code defined in a notebook or a function."""
    with io.BytesIO() as file:
        _Pickler(file).dump(obj)
        return file.getvalue()


class UnsendableError(TypeError):
    """The model holds an object that cannot be pickled for another process."""


def for_workers(obj: object) -> bytes:
    """Return `dumps(obj)`, or raise an `UnsendableError` that tells the user what to change."""
    try:
        return dumps(obj)
    except Exception as error:
        raise UnsendableError(
            f"The model cannot be sent to workers: {error}. Keep open files, locks and "
            "connections out of its Ops, or sample with `cores=1` and no executor."
        ) from error
