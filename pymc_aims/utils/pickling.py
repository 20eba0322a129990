"""Pickle a model's functions for other processes. Nothing pickled is ever stored."""

import contextlib
import io
import pickle
from typing import Any

import cloudpickle
from pytensor.compile.ops import FromFunctionOp


class _Pickler(cloudpickle.Pickler):
    """PyTensor pickles a `wrap_py` Op by its name, which a worker may be unable to import."""

    def reducer_override(self, obj: Any) -> Any:
        if type(obj) is not FromFunctionOp:
            return super().reducer_override(obj)
        state = vars(obj)
        function = state["_FromFunctionOp__fn"]
        if getattr(function, "__module__", "__main__") != "__main__":
            with contextlib.suppress(pickle.PicklingError, AttributeError):
                return obj.__reduce__()
        return FromFunctionOp, (function, obj.itypes, obj.otypes, None), state


def dumps(obj: object) -> bytes:
    """Bytes for `pickle.loads`, with whatever was defined in a notebook or a function included."""
    with io.BytesIO() as file:
        _Pickler(file).dump(obj)
        return file.getvalue()


class UnsendableError(TypeError):
    """The model holds something that cannot leave this process."""


def for_workers(obj: object) -> bytes:
    """`dumps`, for a user who has asked for other processes."""
    try:
        return dumps(obj)
    except Exception as error:
        raise UnsendableError(
            f"The model cannot be sent to workers: {error}. Keep open files, locks and "
            "connections out of its Ops, or sample with `cores=1` and no executor."
        ) from error
