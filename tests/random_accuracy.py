"""Random problems with closed forms, for ``solve_adaptive``. Their data are as hostile as may be.

The solution is a smooth wave, plus a profile across a plane, a circle or a sphere. That comes of a
*feature* of the load, the coefficient or the bound, in the equation of u or of a state. A draw sets
the tolerance from the feature's size alone, such that some thousands of cells can reach it.
"""

import time
from dataclasses import dataclass, field
from types import SimpleNamespace

from mpi4py import MPI  # noqa: F401  It loads the MPI library, which DOLFINx may not find alone.

import numpy as np
import ufl
from dolfinx import fem
from layered import BOXES, NUMPY, SHAPES, UFL, Across, shape, true_error
from support import function, unit

import dolfinx_qvi as qvi
from dolfinx_qvi._fem.boundary import boundary_nodes

ALLOWED = 1.5  # Tolerances that the true error may come to.
MOST_UNKNOWNS = 300_000
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3}
# The numbers of a problem. All of them are in one Constant, so that each kind compiles once.
DEFAULTS = {
    "radius": 0.0,  # Of the feature, if it is round.
    "width": 0.1,
    "height": 1.0,  # Of the profile.
    "contrast": 1.0,
    "weak": 1.0,  # The diffusion across the strong direction.
    "wave": 0.0,
    "front": 0.0,  # Where the contact set begins, from the feature.
    "facing": 1.0,  # The side of that on which it lies.
    "pressure": 0.0,
    "clearance": 1e3,
    "into_load": 0.0,
    "into_bound": 0.0,
    "feedback": 0.0,
}
VECTORS = "centre", "normal", "strong", "pitch", "tilt"


@dataclass
class Layered:
    """A ``make_problem``.

    Attributes:
        kind: Where the feature is. A "dipole" is a load under which u itself has a thin layer. A
            "spot" or an "inlet" is a load on a small ball or on a short piece of the boundary.
        written: The name of its shape.
        rule: The degree of quadrature, or ``None`` for UFL's choice.
        sampled: The degree of the Function that holds the feature, or ``None`` for UFL.
        held: Whether the boundary has Dirichlet values, and not only Robin's condition.
        in_state: Whether the feature is in the equation of a state.
    """

    kind: str = "load"
    written: str = "conditional"
    cell: str = "triangle"
    cells: int = 4
    degree: int = 1
    rule: int | None = None
    sampled: int | None = None
    held: bool = False
    in_state: bool = False
    numbers: dict = field(default_factory=dict)

    def mesh(self):
        return unit(self.cell, self.cells)

    def _values(self):
        dim = DIMENSIONS[self.cell]
        vectors = {n: np.array(self.numbers.get(n, (0, 0, 0))[:dim], float) for n in VECTORS}
        return {name: self.numbers.get(name, value) for name, value in DEFAULTS.items()} | vectors

    def _constants(self, mesh):
        values = self._values()
        entries = iter(fem.Constant(mesh, np.hstack(list(values.values()), dtype=float)))
        return {
            n: [next(entries) for _ in v] if np.ndim(v) else next(entries)
            for n, v in values.items()
        }

    def _closed(self, m, x, numbers):
        """The closed forms, from UFL's or NumPy's functions."""
        c, dim = SimpleNamespace(**numbers), len(x)

        def dot(a, b):
            return sum(p * q for p, q in zip(a, b, strict=True))

        def diffused(a, b):
            return c.weak * dot(a, b) + (1 - c.weak) * dot(a, c.strong) * dot(b, c.strong)

        d, is_round = [p - q for p, q in zip(x, c.centre, strict=True)], 1 - dot(c.normal, c.normal)
        is_round = m.where(m.less(is_round, 0.5), 0, 1)
        r = m.sqrt(dot(d, d) + 1e-300)
        across = is_round * (r - c.radius) + dot(d, c.normal)
        n = [is_round * p / r + q for p, q in zip(d, c.normal, strict=True)]
        along = diffused(n, n)
        curved = is_round * (c.weak * dim + 1 - c.weak - along) / r
        w, z, k, gap = c.width, across / c.width, 1, c.clearance
        hump, step, ramp = shape(self.written, m, z)
        if self.kind == "coefficient":
            flux, more = across + c.radius + 1 - is_round, 1 / c.contrast - 1
            k, value = 1 / (1 + more * hump), flux**2 / 2 + more * w * (flux * step - w * ramp)
            slope, force = flux / k, -along - flux * curved
        elif self.kind == "spot":
            inside, far = m.less(r, w), m.max(r, w)
            beyond = m.ln(far / w) if dim == 2 else 1 / w - 1 / far
            value, slope = -beyond - m.min(r, w) ** 2 / (2 * w**dim), -r / far**dim
            force = m.where(inside, dim / w**dim, 0)
        else:
            if self.kind == "load":
                value, slope, bend = -w * ramp, -step, -hump / w
            elif self.kind == "dipole":
                fall = -2 * hump * (z if self.written == "exp" else m.tanh(z))
                value, slope, bend = step, hump / w, fall / w**2
            else:  # A tent, whose ridge the bound holds up.
                value, slope, bend = -m.max(across, 0), -m.where(m.less(0, across), 1, 0), 0
                gap = c.clearance * (1 - hump)
            force = -along * bend - slope * curved
        slopes = [slope * p for p in n]
        if self.kind == "inlet":
            (value, slopes), force = _inlet(m, d, w), 0
        phase = dot(c.pitch, x) + 1
        wave, waves = c.wave * m.sin(phase), [c.wave * m.cos(phase) * p for p in c.pitch]
        stirring, own = wave * diffused(c.pitch, c.pitch), self.kind != "coefficient"
        beyond = c.facing * (across - c.front)
        if self.kind != "ridge":
            gap = gap + c.pressure * m.max(beyond, 0) ** 2
        return SimpleNamespace(
            wave=wave,
            waves=waves,
            stirring=stirring,
            value=c.height * value + own * wave + dot(c.tilt, x),
            slopes=[
                c.height * p + own * q + t for p, q, t in zip(slopes, waves, c.tilt, strict=True)
            ],
            force=c.height * force + own * stirring,
            pressure=m.where(m.less(beyond, 0), c.pressure * c.weak, 0),
            coefficient=k,
            gap=gap,
            diffused=diffused,
        )

    def __call__(self, mesh):
        V = fem.functionspace(mesh, ("Lagrange", self.degree))
        u, v, numbers = fem.Function(V), ufl.TestFunction(V), self._constants(mesh)
        known, c = (
            self._closed(UFL, ufl.SpatialCoordinate(mesh), numbers),
            SimpleNamespace(**numbers),
        )
        metadata = {} if self.rule is None else {"quadrature_degree": self.rule}
        dx, ds, n = ufl.dx(metadata=metadata), ufl.ds(metadata=metadata), ufl.FacetNormal(mesh)

        def nodal(W, pick):
            def values(x):
                return pick(self._closed(NUMPY, x[: len(n)], self._values())) + 0 * x[0]

            return function(W, values)

        def datum(kinds, pick, least=0):
            if self.sampled is None or self.kind not in kinds:
                return pick(known)
            degree = max(self.sampled, least)
            return nodal(fem.functionspace(mesh, ("Lagrange" if degree else "DG", degree)), pick)

        def equation(f, k, force, value, flux):
            inner = (k * known.diffused(ufl.grad(f), ufl.grad(v)) - force * v) * dx
            bcs = [fem.dirichletbc(nodal(V, value), boundary_nodes(V))] if self.held else []
            return inner + (f - value(known) - flux) * v * ds, bcs

        k = datum(["coefficient"], lambda own: own.coefficient)
        force = datum(["load", "dipole", "spot"], lambda own: own.force)
        flux = known.coefficient * known.diffused(known.slopes, n)
        if not self.in_state:
            F, bcs = equation(u, k, force - known.pressure, lambda own: own.value, flux)
            lower = datum(["ridge"], lambda own: own.value - own.gap, self.degree)
            return qvi.Problem(F, u, bcs=bcs, lower=lower)
        T = fem.Function(V)
        G, bcs = equation(T, k, force - c.feedback * (u - known.wave), lambda own: own.value, flux)
        state, force = qvi.State(G, T, bcs=bcs), known.stirring + c.into_load * (T - known.value)
        flux = known.diffused(known.waves, n)
        F, bcs = equation(u, 1, force - known.pressure, lambda own: own.wave, flux)
        lower = known.wave - known.gap + c.into_bound * (T - known.value)
        return qvi.Problem(F, u, bcs=bcs, lower=lower, state=state)

    def error(self, u):
        c = SimpleNamespace(**self._values())

        def solution(x):
            known = self._closed(NUMPY, x.T, vars(c))
            value, slopes = (
                (known.wave, known.waves) if self.in_state else (known.value, known.slopes)
            )
            return value, np.column_stack(slopes)

        near = np.array([0.0, 1.0]) if self.written in BOXES else np.arange(-8, 8.1, 0.5)
        if self.kind in ("spot", "inlet"):
            near = np.r_[np.arange(0, 2, 0.125), 2 ** np.arange(1, 24, 0.5)]
        breaks = c.radius + np.r_[c.width * near, c.front]
        return true_error(u, solution, Across(c.centre, c.normal, breaks))


def _inlet(m, d, w):
    """The harmonic function whose flux through y = 0 is π/2w where |x| < w, and its gradient."""
    value, slopes, y = 0, [0, 0], d[1]
    for sign in 1, -1:
        x = d[0] + sign * w
        log = m.ln(x**2 + y**2 + 1e-300) / 2
        angle = m.where(m.less(y, 1e-14), m.where(m.less(x, 0), np.pi, 0), m.atan2(y, x))
        value += sign * (x * log - y * angle) / (2 * w)
        slopes = [slopes[0] + sign * log / (2 * w), slopes[1] - sign * angle / (2 * w)]
    return value, slopes


def draw(seed):
    """A problem and its tolerance."""
    random = np.random.default_rng([seed, 17])

    def pick(*options, p=None):
        return options[random.choice(len(options), p=p)]

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def direction():
        way = (
            random.normal(size=dim) if random.random() < 0.6 else np.eye(dim)[random.integers(dim)]
        )
        return way / np.linalg.norm(way)

    cell = pick(*DIMENSIONS, p=[0.3, 0.48, 0.16, 0.06])
    dim, local = DIMENSIONS[cell], cell in ("interval", "triangle")
    kinds = ["load"] * 3 + ["coefficient"] * 3 + ["dipole", "ridge"] * 2 + ["waves"] * 2 * (dim > 1)
    kind = pick(*kinds, *["spot", "inlet"] * (cell == "triangle"), *["spot"] * (dim == 3))
    written = pick(*SHAPES[-2:]) if kind == "dipole" else pick(*SHAPES)
    if kind in ("waves", "spot", "inlet") or (dim == 3 and written in BOXES):
        written = "conditional"
    degree, cells = pick(1, 2), int(random.integers(2, 5 if dim == 3 else 11))
    sampled = pick(None, 0, 1, 2, p=[0.76, 0.08, 0.08, 0.08])
    sampled = None if kind in ("waves", "inlet") or dim == 3 else sampled
    in_state = kind in ("load", "coefficient", "dipole") and local and random.random() < 0.25
    rule = pick(None, 2 * degree) if written in BOXES and not in_state else 2 * degree

    # The feature lies anywhere, or very near a line of the mesh or a vertex.
    centre = random.uniform(0.15, 0.85, dim)
    if random.random() < 0.4:
        centre = (centre * cells).round().clip(1, cells - 1) / cells
        centre += random.choice([-1, 1], dim) * between(1e-7, 1e-2)
    normal, radius = direction(), 0.0
    if kind in ("spot", "inlet") or (dim > 1 and kind != "waves" and random.random() < 0.4):
        normal = np.zeros(dim)
        if kind not in ("spot", "inlet"):
            radius = between(2e-3 if local and sampled is None else 0.1, 0.4)
    centre[-1] *= kind != "inlet"

    # The size of the cells that the feature can be given, and that of all cells.
    coarse = {1: 2e-3, 2: 1 / 50, 3: 1 / 8}[dim] * degree**0.5
    finest = {"interval": 1e-8, "triangle": (6 * radius or 1) / 500}.get(cell, coarse / 2)
    widest = radius / 8 if radius and written not in BOXES else 0.3
    # Nothing sees a feature of a Function between the nodes of the survey's mesh.
    least = (1e-3, 0.02)[dim - 1] if sampled is not None else 1e-6 if dim == 1 else 1e-5
    if sampled is not None or random.random() < 0.75:
        least = max(least, 2 * finest * (kind not in ("spot", "inlet")))
    width = between(min(least, widest), widest)
    if sampled is not None and width < least:
        sampled = None
    if kind == "spot" and dim == 3:
        width = between(1e-3, 0.3)
    length = 6 * (radius + width) ** (dim - 1) if radius else 1.0
    fine = length / 500 if cell == "triangle" else finest
    contrast = between(2, 1e4) ** pick(1, -1) if kind == "coefficient" else 1.0
    if written not in BOXES:  # A stiff hump has a tip that is narrower by the contrast.
        contrast = min(contrast, max(width / fine / 4, 2))
    if sampled == 2:  # A parabola through a larger jump is negative somewhere.
        contrast = float(np.clip(contrast, 0.3, 3))
    weak = 1.0
    if dim > 1 and kind not in ("spot", "inlet") and (kind == "waves" or random.random() < 0.25):
        weak = 1 / between(10, 1e4)
    strong, pitch = direction(), direction() * random.uniform(2, 20 if dim < 3 else 6)
    if kind == "waves" and random.random() < 0.6:  # Along a weak direction.
        pitch -= 0.9 * (pitch @ strong) * strong

    # What those cells leave of a profile of height 1, roughly, and the size of all of it.
    sharp = min(fine / width, 1.0)
    if kind == "coefficient":
        scale = (radius + width if radius else 1.0) * length**0.5
        steep = max(1 / contrast, 1.0)
        whole = scale * steep * width**0.5
        left = scale * steep * min(fine, width) ** 0.5 * (1 if written in BOXES else sharp**0.5)
        left *= max(fine / width, 1) ** 0.5
    elif kind == "dipole":
        whole = (length / width) ** 0.5
        left = 0.5 * whole * max(sharp, fine / width)
    elif kind in ("spot", "inlet"):
        whole = 5.0 if dim == 2 else 4 / width**0.5
        left = whole * (0.02 if dim == 2 else 0.2)
    elif kind == "ridge":
        whole, left = 1.0, (fine * length) ** 0.5 + (fine > width)
    else:
        whole, left = 1.0, 0.3 * length * max(sharp, fine / width) + 0.3 * coarse**degree
    left = max(left, 3 * whole * coarse**degree) * weak ** (-0.25 * (kind != "waves"))
    wave = 0.0 if kind == "coefficient" and not in_state else 1 / np.linalg.norm(pitch)
    tolerance = max(0.3 * (np.linalg.norm(pitch) * coarse) ** degree, 1e-4) * between(0.5, 2.5)
    tolerance *= weak ** (-0.15)
    height = (kind != "waves") * tolerance / left / between(1, 10)
    tilt = direction() * height * (kind == "coefficient" and weak == 1 and not radius)
    numbers = {
        **{"centre": centre, "normal": normal, "strong": strong, "pitch": pitch},
        **{"tilt": tilt - (tilt @ normal) * normal, "radius": radius, "width": width},
        **{"height": height, "contrast": contrast, "weak": weak, "wave": wave * pick(1, 1, 0.01)},
    }
    if kind == "ridge":
        numbers["clearance"] = height * between(0.3, 3)
    elif kind not in ("spot", "inlet") and (in_state or random.random() < 0.35):
        # Contact beside the feature. The bound of a state may have it in the contact set.
        facing = pick(1.0, -1.0)
        away = (6 * width + between(0.02, 0.2)) * (pick(1, -1) if in_state else 1)
        numbers |= {"facing": facing, "front": -facing * away, "clearance": 0.0}
        numbers["pressure"] = between(0.3, 10)
    if in_state:
        into_bound = pick(0.0, between(0.1, 1)) * (written not in BOXES or dim == 1)
        numbers |= {"into_load": between(0.3, 10) * weak, "into_bound": into_bound}
        numbers["feedback"] = pick(0.0, 0.3 * weak * min(contrast, 1))
    held = random.random() < 0.3
    kind = "load" if kind == "waves" else kind
    known = Layered(kind, written, cell, cells, degree, rule, sampled, held, in_state, numbers)
    return known, tolerance


def trial(seed, monitor=False):
    """What happens to one problem. The verdict is "solved", "unsolved" or "wrong"."""
    (known, tolerance), started = draw(seed), time.perf_counter()
    result = qvi.solve_adaptive(
        known,
        known.mesh(),
        tolerance=tolerance,
        max_dofs=MOST_UNKNOWNS,
        raise_on_failure=False,
        monitor=monitor,
    )
    seconds, error = time.perf_counter() - started, known.error(result.u)
    verdict = "solved" if error <= ALLOWED * tolerance else "wrong"
    words = [f"{name}={value}" for name, value in vars(known).items() if name != "numbers"]
    words += [f"{n}={known.numbers[n]:.2g}" for n in ("width", "radius", "contrast", "weak")]
    return {
        "seed": seed,
        "verdict": verdict if result.converged else "unsolved",
        "ratio": round(error / tolerance, 3),
        "effectivity": round(result.discretization_error / error, 3),
        "unknowns": result.levels[-1].dofs if result.levels else 0,
        "seconds": round(seconds, 2),
        "problem": f"{', '.join(words)}: {result.reason}",
    }
