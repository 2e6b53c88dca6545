"""The function `frt`."""

import sys
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from .advice.call import Call
from .analysis import Reader, analyse
from .arguments import Seed, column_names, number, one_of, seed_from, whole_number
from .assignment.choose import AssignmentLike, Request
from .data.dataset import Data, Dataset
from .data.frame import Needs
from .data.lazy import collect, is_lazy
from .differences import DifferenceReader, is_differences, with_stand_in
from .engine.blas import one_blas_thread
from .engine.ranges import Options
from .engine.workers import Workers, check_workers
from .errors import Advice, FRTError, Refusal, UnsupportedError, warn
from .partitioned.passes import is_partitioned
from .partitioned.reader import PartitionReader
from .reading import TableReader
from .results.result import FRTResult
from .statistics.choose import StatisticLike
from .study.study import SIGNS, Plan
from .tables import frequency_readers


def frt(
    formula: str,
    data: Data,
    *,
    assignment: AssignmentLike = None,
    statistic: StatisticLike = "auto",
    alternative: Literal["two-sided", "greater", "less"] = "two-sided",
    null: float = 0.0,
    n_resamples: int = 9_999,
    rng: Seed = None,
    missing: Literal["drop", "raise", "per-outcome"] = "drop",
    workers: Workers = None,
    progress: bool | None = None,
    clusters: str | Sequence[str] | None = None,
    weights: str | None = None,
    received: str | None = None,
    adapt: bool = True,
    estimand: Literal["ATE", "ATT", "LATE"] | None = None,
    freq_weights: str | None = None,
) -> FRTResult:
    """Run Fisher's randomization test of a treatment of any type.

    The treatment is redrawn from its `assignment`, and the `statistic` on the data is
    ranked among its values on those replicates. The assignment makes the test valid;
    the statistic makes it powerful.

    Parameters
    ----------
    formula : str
        ``"outcomes ~ treatment | covariates"``. Several outcomes are several tests on
        shared replicates. Names are looked up in `data`, then where `frt` is called.
        ``"I(after - before) ~ 1"`` flips the signs of paired differences.
        A formula is Python code: never take one from an untrusted user.
    data : DataFrame or mapping
        A pandas, polars or pyarrow table, or a dict of arrays. It is not changed. Of a
        polars LazyFrame or a DuckDB relation, only the columns in use are collected. The
        rows of a Dask DataFrame stay in their partitions, under `Complete` or `Bernoulli`.
    assignment : design, model, str or list, optional
        How the treatment came about: a known design such as `Complete`, a model such
        as `TwoPart`, a formula such as ``"w ~ age"``, or a list of models or formulas
        for several treatments. For None or a formula, the type of the treatment
        chooses the model; with no covariates at all, the treatment is permuted.
    statistic : str, object or callable, default "auto"
        "posterior" (T_pos), "robust", "coefficient", "rank", "ipw", `Rank`, `Posterior`,
        `BayesFactor`, `Residual`, or a function ``(y, w, x) -> float`` that is larger
        when more extreme. It gets whole vectors in the order of the rows: `w` has a
        column per term if there are several, and `x` starts with the intercept. Further
        parameters named `rows` and `weights`, with no default, get the positions in
        `data` of the rows in use, and their weights scaled to a mean of 1. "auto" is
        T_pos, or "robust" where T_pos would not hold its level: with nuisance terms, under an
        overfitted model of logs, or where `adapt` finds heteroskedasticity.
    alternative : {"two-sided", "greater", "less"}, default "two-sided"
        The direction of the effect, for a treatment of one column.
    null : float, default 0.0
        The constant effect to test, on ``y - null * w``.
    n_resamples : int, default 9999
        The number of replicates. A known design with at most this many assignments
        is enumerated, and the test is exact.
    rng : int, numpy.random.Generator or numpy.random.SeedSequence, optional
        A seed fixes the result, whatever `workers` is.
    missing : {"drop", "raise", "per-outcome"}, default "drop"
        What to do about rows with a missing value in any column in use. With
        "per-outcome", a row that lacks one outcome still counts for the others.
    workers : int, concurrent.futures.Executor or dask.distributed.Client, optional
        The number of threads, or where to run. The default is every usable core, or
        one thread in a Dask task or when a function of yours is called for each
        replicate.
    progress : bool, optional
        By default a bar appears after two seconds, in a terminal or a notebook.
    clusters : str or list of str, optional
        The columns whose levels were assigned whole, such as schools. It applies to any
        `assignment`, chosen or named, and must agree with that one's own clusters.
    weights : str, optional
        A column of non-negative weights, the same in every replicate. The statistic is
        that of weighted least squares. Rows of weight zero are dropped.
    received : str, optional
        The column of the dose that was taken, where the treatment is an offer or an
        instrument. `null` and ``conf_int()`` are then for ``y - tau * received``, and the
        estimate is two-stage least squares.
    adapt : bool, default True
        With no `assignment`, add the curves, steps and products that the data show to be
        missing, and studentise the "auto" statistic if the variance is unequal.
        The summary says what was done. False keeps the formula as typed.
    estimand : {"ATE", "ATT", "LATE"}, optional
        The average effect to estimate, for a treatment with arms: on all rows, on the
        treated, or on the compliers (with `received`). The estimate, `null`, the
        interval and the power are then about that average. A known design gets Lin's
        estimator, and a fitted model augmented inverse-probability weighting. The default
        tests the sharp null, and its interval is for a constant effect.
    freq_weights : str, optional
        A column of whole numbers: each row stands for that many units, which were assigned
        one by one. The analysis is that of the table with its rows repeated.

    Returns
    -------
    FRTResult

    Raises
    ------
    FRTError
        If the test cannot be run. The message gives the cause and the cure.

    Warns
    -----
    AssignmentWarning
        If a fitted model misses the data in a way that could move the p-value.
    DataWarning
        If the data were read in a way that may not be the one intended.

    Notes
    -----
    The Monte Carlo p-value is ``(c + 1) / (B + 1)``, where c of B replicates are at
    least as extreme as the data. Ties count as extreme. A replicate on which the
    statistic is undefined leaves both c and B.

    Examples
    --------
    An observational study, in which the model of the prize is chosen and fitted:

    >>> from frtformula import datasets, frt
    >>> data = datasets.simulate_lottery(rng=1)
    >>> frt("earn ~ prize | age + educ", data, rng=1).pvalue < 0.01
    True

    Fisher's lady tasting tea, exactly:

    >>> cups = {"said": [1, 1, 1, 0, 1, 0, 0, 0], "milk": [1, 1, 1, 1, 0, 0, 0, 0]}
    >>> frt("said ~ milk", cups, alternative="greater").pvalue == 17 / 70
    True
    """
    if not isinstance(adapt, bool | np.bool_):
        raise FRTError(f"adapt= must be True or False, not {adapt!r}.")
    plan = Plan(
        alternative=one_of("alternative", alternative, tuple(SIGNS)),
        null=number("null", null),
        n_resamples=whole_number("n_resamples", n_resamples),
        seed=seed_from(rng),
    )
    columns = {"weights": weights, "received": received, "freq_weights": freq_weights}
    for name, column in columns.items():
        if not isinstance(column, str | None):
            raise FRTError(
                f"{name}= must be the name of a column, not a {type(column).__name__}. Put "
                "the values in the data and name the column."
            )
    one_of("missing", missing, ("drop", "raise", "per-outcome"))
    if not isinstance(progress, bool | None):
        raise FRTError(f"progress= must be True, False or None, not {progress!r}.")
    options = Options(check_workers(workers), progress)
    caller = sys._getframe(1)
    scope = ChainMap(dict(caller.f_locals), caller.f_globals)
    arguments = {
        "formula": formula,
        "assignment": assignment,
        "clusters": clusters,
        "weights": weights,
        "received": received,
        "statistic": statistic,
        "alternative": alternative,
        "null": null,
        "missing": missing,
        "adapt": adapt,
        "estimand": estimand,
        "freq_weights": freq_weights,
    }
    call = Call(arguments, frt.__kwdefaults__ or {}, scope)
    warnings: list[Advice] = []
    try:
        with one_blas_thread():
            cause = ""
            for reader in _readers(data, scope, arguments, options):
                warnings.clear()
                try:
                    return analyse(call, reader, plan, options, warnings)
                except UnsupportedError as error:
                    cause = str(error)
            raise FRTError(cause)
    except Refusal as refusal:
        raise FRTError(call.message(refusal.advice)) from None
    except FRTError as error:
        # The frames inside the package would only hide the message.
        raise error.with_traceback(None) from error.__cause__
    finally:  # A doubt about the data often explains the error that follows it.
        for warning in warnings:
            warn(call.message(warning), warning.category)


def _collected(query: Any, scope: Mapping[str, Any], arguments: dict[str, Any]) -> Any:
    """Collect the columns that a call names."""
    formula = arguments["formula"]
    if is_differences(formula):
        formula, stand_in = with_stand_in(formula)
        scope = {**scope, **stand_in}
    request = Request.of(arguments["assignment"]).in_clusters(arguments["clusters"])
    named = Needs(weights=arguments["weights"], received=arguments["received"])
    counts = column_names("freq_weights", arguments["freq_weights"])
    return collect(query, formula, request.needs() + named, counts, scope)


def _readers(
    data: Data, scope: Mapping[str, Any], arguments: dict[str, Any], options: Options
) -> Iterable[Reader]:
    """Give the ways to read the data. The first that supports the call is used."""
    if is_lazy(data):
        data = _collected(data, scope, arguments)
    if is_differences(arguments["formula"]):
        return [DifferenceReader.of(data, scope, arguments)]
    if is_partitioned(data):
        return [PartitionReader(data, scope, options)]
    if arguments["freq_weights"] is not None:
        return frequency_readers(Dataset(data, scope), arguments["freq_weights"])
    return [TableReader(Dataset(data, scope))]
