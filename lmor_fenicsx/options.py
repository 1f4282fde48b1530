"""The method's variants and inner tolerances."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, get_args, get_origin

from lmor_fenicsx.checks import MOST_TRAINING_POINTS, check_limit, is_count, is_positive
from lmor_fenicsx.errors import LmorError


@dataclass(frozen=True, kw_only=True)
class Options:
    """Settings of a `LocalizedProblem`. The defaults follow from the `tol` of each solve.

    There are two methods. The default one bounds the error by a Neumann problem on each subdomain.
    Naming any part of the thesis' method, or a `training_tol`, selects that method, and an option
    left at None then takes the thesis' value. Parts of both cannot be mixed.

    Attributes:
        training_set: The parameters to train for, or how many to spread over the ranges. None
            takes six for one parameter and four more for each further one. The default method
            then puts off that training until a second parameter is asked for.
        training_tol: Tolerance of the thesis' local training. None derives it from `tol`.
        max_enrichments: The most enrichment steps for one parameter; 0 relies on training alone.
        marking: Dörfler's fraction: a step enriches where this share of the squared bound arises.
            None enriches wherever that is needed to meet `tol`; in the thesis' method it is 0.7.
        coercivity: A lower bound of `|a(v, v)| / product(v, v)`, as a number or a function of the
            parameters. With it, errors in a given `product` are certified.
        decomposition: "wirebasket" extends vertex and edge functions into the faces around them;
            "basic" extends them by zero.
        training: How interface spaces are found. "sampled", the default, solves for a fixed number
            of random boundary values where that is cheap. "none" leaves them to enrichment. The
            others are the thesis': "range_finder" is randomized and adaptive, "auto" takes a
            dense SVD in its place on small interfaces, "optimal" is the SVD by SLEPc, and
            "snapshots" compresses solutions for random boundary values by a greedy search.
        cell_training: "greedy" fits cell spaces to the interface spaces; "transfer" adds the range
            of a transfer operator on the surrounding patch.
        estimator: "split", the default, shares the residual out over the subdomains. "computed"
            is the bound on patches, with computed constants. The others are the thesis' estimators
            on those patches, for comparison.
        relative: The relative error is `Δ / (‖ũ‖ − Δ)` if "new", and `2 Δ / ‖ũ‖` if "classic".
        splitting: Residual norms come from orthonormal bases if "stable", else from Gram matrices.
        enrichment: "neumann", the default, takes the solutions of the bound's own problems. In the
            thesis' method, "residual" solves on patches with zero outer values, and "coupled"
            solves on each patch together with the whole reduced space.
        retraining: After an edit, "open", the default, takes all unknowns of the edited
            subdomains' interfaces into the reduced space until the next edit. Where that is dear,
            it samples just those interfaces again. In the thesis' method,
            "at_once" trains all interfaces that the edit reaches, and "as_needed"
            keeps their spaces while `tol` holds. Only with "at_once" is the training independent
            of earlier solves.
        waves: "anchors" solves a wave problem exactly at a few frequencies, and sweeps on the span
            of such solutions. "trained" takes local spaces that are trained for the band, and does
            not search them for missing resonances. None is "anchors", unless another option asks
            for what only trained spaces have.
        clean_up: Whether to drop vectors from enrichment that solutions no longer need.
        local_solver: "dense" works on the subdomains' Schur complements, "sparse" has MUMPS
            factorize whole subdomains and patches, and "auto" chooses by their size.
        ranks_per_group: So many ranks share each local factorization. It must divide the size of
            the mesh's communicator.
        reduced_solver: "updated" refactorizes what an edit changes, on one rank for each parameter.
            "distributed" has MUMPS factorize on all ranks. "auto" does so for large systems.
        memory: The most bytes of local results that a rank keeps in memory. The others wait in
            temporary files, in the store's folder if there is one. None is no cap.
        seed: Varies the random vectors of the training.
        progress: Whether to draw progress bars. None draws them on a terminal.
    """

    training_set: int | Sequence[Mapping[str, float]] | None = None
    training_tol: float | None = None
    max_enrichments: int = 100
    marking: float | None = None
    coercivity: float | Callable[[Mapping[str, float]], float] | None = None
    decomposition: Literal["wirebasket", "basic"] = "wirebasket"
    training: Literal["sampled", "none", "auto", "range_finder", "optimal", "snapshots", None] = (
        None
    )
    cell_training: Literal["greedy", "transfer"] = "greedy"
    estimator: Literal["split", "computed", "localized", "localized_sum", None] = None
    relative: Literal["new", "classic"] = "new"
    splitting: Literal["stable", "gram"] = "stable"
    enrichment: Literal["neumann", "residual", "coupled", None] = None
    retraining: Literal["open", "at_once", "as_needed", None] = None
    waves: Literal["anchors", "trained", None] = None
    clean_up: bool = True
    local_solver: Literal["auto", "dense", "sparse"] = "auto"
    ranks_per_group: int = 1
    reduced_solver: Literal["auto", "updated", "distributed"] = "auto"
    memory: float | None = None
    seed: int = 0
    progress: bool | None = None

    def __post_init__(self) -> None:
        """Refuse values that make no sense."""
        listed = isinstance(self.training_set, list | tuple) and len(self.training_set) > 0
        rules = {
            "training_set": (
                self.training_set is None or listed or is_count(self.training_set, 1),
                "a positive count or a list of parameter dicts",
            ),
            "training_tol": (
                self.training_tol is None or is_positive(self.training_tol),
                "a positive number",
            ),
            "max_enrichments": (is_count(self.max_enrichments, 0), "a count"),
            "marking": (
                self.marking is None or (is_positive(self.marking) and self.marking <= 1),
                "a number in (0, 1]",
            ),
            "coercivity": (
                self.coercivity is None
                or callable(self.coercivity)
                or is_positive(self.coercivity),
                "a positive number or a function of the parameters",
            ),
            "clean_up": (isinstance(self.clean_up, bool), "True or False"),
            "ranks_per_group": (is_count(self.ranks_per_group, 1), "a positive count"),
            "memory": (
                self.memory is None or is_positive(self.memory),
                "a number of bytes, such as 2e9",
            ),
            "seed": (is_count(self.seed, 0), "a whole number, not negative"),
            "progress": (self.progress in (None, True, False), "True, False or None"),
        }
        for field in fields(self):
            if get_origin(field.type) is Literal:
                choices = get_args(field.type)
                rules[field.name] = getattr(self, field.name) in choices, f"one of {choices}"
        for name, (holds, expected) in rules.items():
            if not holds:
                raise LmorError(f"The option {name} is {getattr(self, name)!r}; pass {expected}.")
        if (size := self.training_set) is not None:
            count = len(size) if isinstance(size, Sequence) else size
            check_limit(count, MOST_TRAINING_POINTS, "parameters in the option training_set")
        if (reason := _asks_for_trained_waves(self)) and self.waves == "anchors":
            raise LmorError(
                f"The option {reason} needs trained spaces, and waves='anchors' has none. "
                "Leave one of them out."
            )


_SPLIT_METHOD: dict[str, Any] = {
    "training": "sampled",
    "estimator": "split",
    "enrichment": "neumann",
    "retraining": "open",
}
_THESIS_METHOD: dict[str, Any] = {
    "training": "auto",
    "estimator": "computed",
    "enrichment": "residual",
    "retraining": "at_once",
    "marking": 0.7,
}
_IN_BOTH = {
    "training": (None, "none"),
    "estimator": (None,),
    "enrichment": (None,),
    "retraining": (None,),
    "training_tol": (None,),
    "decomposition": ("wirebasket",),
    "cell_training": ("greedy",),
    "splitting": ("stable",),
}
"""The options that can select a method, each with its values that do not."""


def resolve(options: Options) -> Options:
    """The options with the selected method's values in place of None."""
    defaults = _THESIS_METHOD if _names_the_thesis(options) else _SPLIT_METHOD
    defaults = defaults | {"waves": "trained" if _asks_for_trained_waves(options) else "anchors"}
    return replace(options, **{n: v for n, v in defaults.items() if getattr(options, n) is None})


def with_default_method(options: Options) -> Options:
    """The options without those that select the thesis' method."""
    if not _names_the_thesis(options):
        return options
    neutral: dict[str, Any] = {name: values[0] for name, values in _IN_BOTH.items()}
    return replace(options, marking=None, **neutral)


def thesis_value(options: Options, name: str) -> str:
    """An option's value in the thesis' method, even if the options select the default one."""
    value = getattr(options, name)
    return str(_THESIS_METHOD[name] if value in (None, _SPLIT_METHOD[name]) else value)


def _asks_for_trained_waves(options: Options) -> str:
    """An option that anchors cannot honour, as a user would write it; "" if there is none."""
    named = [n for n, neutral in _IN_BOTH.items() if getattr(options, n) not in neutral]
    holds = dict.fromkeys(named, _names_the_thesis(options)) | {
        "coercivity": options.coercivity is not None,
        "max_enrichments": options.max_enrichments == 0,
        "local_solver": options.local_solver == "sparse",
        "ranks_per_group": options.ranks_per_group > 1,
        "reduced_solver": options.reduced_solver == "distributed",
    }
    return next((f"{n}={getattr(options, n)!r}" for n, is_asked in holds.items() if is_asked), "")


def _names_the_thesis(options: Options) -> bool:
    """Whether an option selects the thesis' method. It must not be mixed with the default one."""
    named = {n: v for n, neutral in _IN_BOTH.items() if (v := getattr(options, n)) not in neutral}
    split = [f"{n}={v!r}" for n, v in named.items() if v == _SPLIT_METHOD.get(n)]
    thesis = [f"{n}={v!r}" for n, v in named.items() if v != _SPLIT_METHOD.get(n)]
    if split and thesis:
        raise LmorError(
            f"The option {split[0]} belongs to the default method, and {thesis[0]} to the thesis'. "
            "Leave one of them out."
        )
    return bool(thesis)


def for_default_method(options: object, alternative: str) -> Options:
    """A user's options for a problem that has no other method. The `alternative` has one."""
    options = Options() if options is None else options
    if not isinstance(options, Options) or with_default_method(options) != options:
        raise LmorError(
            f"`options` is {options!r}; pass lmor.Options(...) for the default method. "
            f"The thesis' method takes {alternative}."
        )
    return options
