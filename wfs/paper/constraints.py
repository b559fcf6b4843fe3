"""Linear equality constraints C·α = d, written by (object, time, channel, mode)."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ..arrays import Floats, Ints
from ..errors import InputError
from .nullspace import null_space

AXES = ("object", "time", "channel", "mode")
Axes = str | Sequence[str]
Choice = int | Iterable[int]
Address = tuple[int, int, int, int]


class Constraints:
    """Rules on the coefficients α of all channels. Rules compose, and may repeat one another.

    `modes` gives the number of modes, or their indices, for each (object, time, channel). Indices start at zero,
    and α is in the order of its sorted addresses.
    Every rule takes `object=`, `time=`, `channel=` and `mode=`, each one index or
    several, to say which coefficients it is about; by default it is about all.
    """

    def __init__(self, modes: Mapping[tuple[int, int, int], Choice]) -> None:
        listed = {key: sorted(own) if isinstance(own, Iterable) else range(own) for key, own in modes.items()}
        self.addresses = np.array([(*key, mode) for key in sorted(listed) for mode in listed[key]]).reshape(-1, 4)
        """[coefficient, axis]."""
        self._places = {tuple(address): place for place, address in enumerate(self.addresses.tolist())}
        self._rows: list[tuple[Sequence[int], Sequence[float], float, str]] = []
        self._rules = 0

    def equal(self, among: Axes, wavelengths: Sequence[float] | None = None, **where: Choice) -> Self:
        """Coefficients that differ only along `among` are equal: as path lengths, if each object's wavelength
        is given.
        """
        name, scale = self._name("equal"), self._scale(wavelengths)
        for first, *others in self._groups(among, where):
            self._rows += [((first, other), (scale[first], -scale[other]), 0.0, name) for other in others]
        return self

    def zero(self, value: float = 0.0, **where: Choice) -> Self:
        """Coefficients are zero, or `value`."""
        name = self._name("zero")
        self._rows += [(group, (1.0,), value, name) for group in self._groups((), where)]
        return self

    def sum_to_zero(self, over: Axes, value: float = 0.0, **where: Choice) -> Self:
        """Coefficients that differ only along `over` sum to zero, or to `value`."""
        name = self._name("sum_to_zero")
        self._rows += [(group, [1.0] * len(group), value, name) for group in self._groups(over, where)]
        return self

    def constant_difference(
        self,
        between: str,
        over: Axes = "time",
        value: float | None = None,
        wavelengths: Sequence[float] | None = None,
        **where: Choice,
    ) -> Self:
        """The difference from the first index along `between` to each other one is the same all along `over`.

        It is unknown unless `value` gives it. If `over` names more axes than one, differences are taken at the same
        index of the first, and the rest are ignored: that is how beams that switch objects are tied.
        """
        name, scale = self._name("constant_difference"), self._scale(wavelengths)
        across, along = _axes(between)[0], _axes(over)
        for group in self._groups([AXES[axis] for axis in (across, *along)], where):
            series: dict[int, dict[int, int]] = defaultdict(dict)
            for place, (side, moment) in zip(group, self.addresses[group][:, [across, along[0]]].tolist(), strict=True):
                series[side][moment] = place
            base = series.pop(min(series))
            for other in series.values():
                pairs = [(base[moment], other[moment]) for moment in sorted(other) if moment in base]
                if value is not None:
                    self._rows += [((a, b), (-scale[a], scale[b]), value, name) for a, b in pairs]
                    continue
                for a, b in pairs[1:]:
                    places = (*pairs[0], a, b)
                    self._rows.append((places, (scale[list(places)] * [1, -1, -1, 1]).tolist(), 0.0, name))
        return self

    def rows(self, rows: Sequence[Mapping[Address, float]], values: float | Sequence[float] = 0.0) -> Self:
        """For each row, Σ factor·α[address] = its value."""
        name = self._name("row")
        for terms, value in zip(rows, np.broadcast_to(values, len(rows)).tolist(), strict=True):
            missing = [address for address in terms if address not in self._places]
            if missing or not terms:
                raise InputError(f"{name} needs terms whose (object, time, channel, mode) exist; {missing} do not")
            self._rows.append(([self._places[address] for address in terms], list(terms.values()), value, name))
        return self

    def matrix(self) -> tuple[sparse.csr_array, Floats]:
        """C and d."""
        places = np.array([place for row in self._rows for place in row[0]], dtype=np.int64)
        factors = np.array([factor for row in self._rows for factor in row[1]], dtype=float)
        pointers = np.cumsum([0] + [len(row[0]) for row in self._rows])
        shape = len(self._rows), len(self.addresses)
        return sparse.csr_array((factors, places, pointers), shape), np.array([row[2] for row in self._rows])

    def solve(self) -> tuple[Floats, sparse.csr_array]:
        """ᾱ and Q₂, with which every solution is ᾱ + Q₂·β. Q₂ is orthonormal and ᾱ is the shortest solution."""
        matrix, values = self.matrix()
        particular = np.zeros(matrix.shape[1])
        if values.any():
            gram = matrix @ matrix.T
            # A little damping gets past redundant rows, and refinement removes its effect.
            solve = linalg.splu(sparse.csc_array(gram + sparse.diags_array(1e-9 * gram.diagonal() + 1e-300))).solve
            for _ in range(4):
                particular += matrix.T @ solve(values - matrix @ particular)
            misses = np.abs(matrix @ particular - values)
            if misses.max() > 1e-7 * np.abs(values).max():
                raise InputError(self._conflict(np.flatnonzero(misses > 1e-3 * misses.max())))
        return particular, null_space(matrix, orthonormal=True)

    def _conflict(self, rows: Ints) -> str:
        examples: dict[str, int] = {}
        for row in rows:
            examples.setdefault(self._rows[row][3], row)
        named = [f"{name}, row {row}, on {self._describe(self._rows[row][0][-1])}" for name, row in examples.items()]
        return "these constraints contradict each other: " + "; ".join(named[:6])

    def _describe(self, place: int) -> str:
        return " ".join(f"{axis} {index}" for axis, index in zip(AXES, self.addresses[place], strict=True))

    def _name(self, kind: str) -> str:
        self._rules += 1
        return f"rule {self._rules} ({kind})"

    def _scale(self, wavelengths: Sequence[float] | None) -> Floats:
        if wavelengths is None:
            return np.ones(len(self.addresses))
        if len(wavelengths) <= self.addresses[:, 0].max() or min(wavelengths) <= 0:
            raise InputError("give one positive wavelength for each object")
        return (np.array(wavelengths) / wavelengths[0])[self.addresses[:, 0]]

    def _groups(self, along: Axes, where: Mapping[str, Choice]) -> list[list[int]]:
        """The chosen coefficients, grouped so that members differ only along the given axes."""
        chosen = np.ones(len(self.addresses), bool)
        for axis, choice in zip(_axes(list(where)), where.values(), strict=True):
            wanted = list(choice) if isinstance(choice, Iterable) else [choice]
            unknown = set(wanted) - set(self.addresses[:, axis].tolist())
            if unknown:
                raise InputError(f"rule {self._rules} names {AXES[axis]} {min(unknown)}, which does not exist")
            chosen &= np.isin(self.addresses[:, axis], wanted)
        others = [axis for axis in range(len(AXES)) if axis not in _axes(along)]
        groups = defaultdict(list)
        for place, key in zip(np.flatnonzero(chosen).tolist(), self.addresses[chosen][:, others].tolist(), strict=True):
            groups[tuple(key)].append(place)
        return list(groups.values())


def _axes(names: Axes) -> list[int]:
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in AXES:
            raise InputError(f"{name!r} is not one of {', '.join(AXES)}")
    return [AXES.index(name) for name in names]
