"""What all results share: a status for each lane, and a form as a data frame."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from jax import Array

from ssrjax._core.extras import frame_of
from ssrjax._core.labels import Labels
from ssrjax._core.pytree import Pytree, static
from ssrjax._core.status import Status


class Result(Pytree):
    """A subclass has a field `status`, in whichever place its constructor takes it."""

    labels: Labels | None = static(default=None, kw_only=True)
    without_lanes: ClassVar[tuple[str, ...]] = ()
    """The fields whose arrays do not lead with the batch's axes."""

    @property
    def groups(self) -> np.ndarray | None:
        """For data that were grouped with `by=`, each lane's label. They are sorted."""
        return self.labels.values if self.labels else None

    @property
    def converged(self) -> Array:
        """Whether `status` is `Status.OK`."""
        return vars(self)["status"] == Status.OK

    def frame_columns(self) -> Mapping[str, Any]:
        """They broadcast together, and their leading axes are those of `status`."""
        raise NotImplementedError

    def to_frame(self) -> Any:
        """This result as a pandas data frame, with a row for each member of a batch. It needs the `frames` extra."""
        columns, codes = self.frame_columns(), np.asarray(vars(self)["status"])
        codes = codes.reshape(codes.shape + (1,) * (max(map(np.ndim, columns.values())) - codes.ndim))
        messages = np.array([status.message for status in Status], object)
        columns = {**columns, "converged": codes == 0, "status": messages[codes]}
        return frame_of(self.labels.before(columns) if self.labels else columns)


def one_column_each(columns: Mapping[str, Any], batch_axes: int) -> dict[str, Any]:
    """The columns, with each element of a vector in one of its own."""
    return {
        name + "".join(f"[{i}]" for i in index): np.asarray(values)[..., *index]
        for name, values in columns.items()
        for index in np.ndindex(np.shape(values)[batch_axes:])
    }
