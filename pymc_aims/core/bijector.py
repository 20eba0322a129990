"""The interface of an invertible map that is applied to points before a proposal is fitted."""

from typing import Protocol, runtime_checkable

from pymc_aims.utils.arrays import Array


class Bijector(Protocol):
    """An invertible map from points x to points z, both of the shape (n, dim)."""

    @property
    def parameters(self) -> float:
        """The number of fitted parameters, not counting those of a linear map."""

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Return z, and the log Jacobian determinant log |dz/dx| (n,)."""

    def inverse(self, z: Array) -> Array:
        """Return the points x that map to `z`."""

    def pullback(self, x: Array, gradient: Array) -> Array:
        """Convert the `gradient` of a log density of x to the gradient of the log density of z."""


@runtime_checkable
class NonCentring(Bijector, Protocol):
    """A bijector that standardises the variables of a hierarchy given their parents.

    It is derived from the prior and is not fitted to points, so it also holds in the neck of a
    funnel, where there are few points or none.
    """

    @property
    def parent_columns(self) -> Array:
        """The columns of the variables that set the location and scale of the others."""
