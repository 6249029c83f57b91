"""A formula for the moments, in the place of a simulator."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from skgmm._data.frames import as_frame
from skgmm._data.matching import axis_labels
from skgmm._smm.layout import Layout, entries
from skgmm._smm.sample_moments import Observed, SampleMoments
from skgmm._smm.shocks import Draws
from skgmm._smm.simulator import Simulator
from skgmm._smm.solutions import Undefined, call_model, is_nan
from skgmm._utils.linalg import Array


def themselves(params: Any) -> Any:
    """Give the default model's moments, each of which is a parameter."""
    return params


@dataclass(frozen=True, kw_only=True)
class Formula(Simulator):
    """`model_func`, as a single draw without noise. It is called once at each point."""

    layout: Layout
    # The labels of its first result, if that has any.
    names: list[str] = field(default_factory=list)
    _found: dict[bytes, Array | str] = field(default_factory=dict)

    @property
    def option(self) -> str:
        return "model_func"

    def _evaluate(self, params: Array) -> Array | str:
        """Return the moments in the data's order, or why there are none."""
        assert self.options.expected is not None
        try:
            value = call_model(
                self.option,
                self.options.expected,
                params=params,
                names=self.param_names,
                undefined=self.options.undefined,
            )
        except Undefined as error:
            return str(error)
        if not is_nan(value):
            layout = self.layout
            if self.options.expected is themselves:
                layout = replace(layout, flat=True)
            values = layout.matched(value, self.option)
            if not self._found and any(axis_labels(value)):
                found = entries(value, [], self.option)
                self.names.extend(entry.name for entry in found)
            if np.isfinite(values).all():
                return values
        return "`model_func` returned non-finite values (NaN or infinity)."

    def outputs(self, params: Array, draws: Draws) -> Iterator[Any]:
        if (key := params.tobytes()) not in self._found:
            self._found[key] = self._evaluate(params)
        if isinstance(found := self._found[key], str):
            raise Undefined(found)
        yield found


def with_formula(moments: SampleMoments, observed: Observed) -> SampleMoments:
    """Return the moments, with `model_func` matched to the data's."""
    table, own = moments.table, moments.simulator
    layout = table if isinstance(table, Layout) else Layout.named(observed.names)
    if table is None and own.options.moment_func is None and as_frame(own.X) is None:
        layout = Layout.of(observed.values[0], [])  # an array's columns have no labels
    parts = {each.name: getattr(own, each.name) for each in fields(own)}
    return replace(moments, simulator=Formula(**parts, layout=layout))
