"""Each person's answers, where a table says who is who."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

_KINDS = {"population": np.int64, "answers": np.int64, "person": np.int64, "selected": np.bool_}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class People:
    """The answers of the people behind the shares. Neither their ids nor the order of their rows is kept.

    Column k of a person is wave k of their population, in `Observations.times`. Everyone has an answer
    in at least one wave. Someone who took part in several trials or questions has a row for each.

    Attributes:
        population: (people,), long, the index of each person's population.
        answers: (people, waves), long, the interval between thresholds that holds the answer, or -1.
        values: (people, waves), the answer's place on the opinion axis, or NaN.
        weights: (people, waves), the weight of the answer, or 0.
        shown: (people, waves, opinions), the places on the opinion axis of what the person saw before the
            answer of that wave. NaN stands for nothing, and fills wave 0. None where the table does not say.
        person: (people,), long, a number for whose row this is. None where nobody in the table has several.
        selected: (people,), bool, the rows that belong to an arm whose groups stay whole. Otherwise None.
        truth: (people, waves), the place on the opinion axis of the right answer. None where the table does not say.
    """

    population: Tensor
    answers: Tensor
    values: Tensor
    weights: Tensor
    shown: Tensor | None = None
    person: Tensor | None = None
    selected: Tensor | None = None
    truth: Tensor | None = None

    def __len__(self) -> int:
        return len(self.population)

    def __repr__(self) -> str:
        return f"People({len(self)} people, up to {self.answers.shape[1]} waves)"

    def _keep_waves(self, keep: Tensor, order: Tensor) -> "People":
        """The waves marked in `keep` (populations, waves), in the columns that `order` picks."""
        columns = order[self.population]
        kept = keep[self.population].gather(1, columns)
        shown = self.shown
        if shown is not None:
            shown = shown.take_along_dim(columns[..., None], 1).where(kept[..., None], math.nan)
            shown[:, 0] = math.nan
        moved = replace(
            self,
            shown=shown,
            truth=None if self.truth is None else self.truth.gather(1, columns),
            answers=self.answers.gather(1, columns).where(kept, -1),
            values=self.values.gather(1, columns).where(kept, math.nan),
            weights=self.weights.gather(1, columns).where(kept, 0.0),
        )
        return moved._take((moved.answers >= 0).any(1))

    def _keep_populations(self, indices: Sequence[int], count: int) -> "People":
        """The members of the populations at `indices`, out of `count`, once for each time that one is named."""
        sizes = self.population.bincount(minlength=count)
        members = self.population.argsort(stable=True).split(sizes.tolist())
        rows = torch.cat([self.population[:0], *(members[index] for index in indices)])
        population = torch.arange(len(indices)).repeat_interleave(sizes[list(indices)])
        return replace(self._take(rows), population=population)

    def _tensors(self) -> dict[str, Tensor]:
        return {name: tensor for name, tensor in vars(self).items() if tensor is not None}

    def _take(self, rows: Tensor) -> "People":
        return People(**{name: tensor[rows] for name, tensor in self._tensors().items()})

    def _to_json(self) -> dict[str, Any]:
        """Plain values for strict JSON, with None for NaN. A field that is None is left out."""
        arrays = {name: tensor.numpy() for name, tensor in self._tensors().items()}
        return {
            name: (array if name in _KINDS else np.where(np.isnan(array), np.array(None), array)).tolist()
            for name, array in arrays.items()
        }

    @classmethod
    def _from_json(cls, stored: dict[str, Any]) -> "People":
        names = [field.name for field in fields(cls) if field.default is not None or field.name in stored]
        return cls(
            **{name: torch.from_numpy(np.array(stored[name], _KINDS.get(name, float))) for name in names}
        )
