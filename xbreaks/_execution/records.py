"""From what the core hands back to a record, whose keys are the result's fields."""

import numpy as np

from xbreaks._core.outcomes import Candidates, Detection, Estimation, PenaltyPath, Screening, Status
from xbreaks._result import Record


def of_candidates(found: Candidates) -> Record:
    """The record of stage one."""
    record = {
        "status": _status(Status.OK, found.converged),
        "lags": found.lags,
        "channel_used": found.channel_used,
        "candidate_index": found.index,
        "lambda1": found.lambda1,
        "lambda2": found.lambda2,
        "cv_lambda1": found.cv.grid,
        "cv_error": found.cv.value,
    }
    return record if found.path is None else record | {"path": found.path}


def of_detection(found: Detection) -> Record:
    """The record of all three stages."""
    record = with_screening(of_candidates(found.candidates), found.screening)
    return with_estimation(record, found.estimation)


def of_path(found: PenaltyPath) -> Record:
    """The record of a path of penalties. One that ends above the default is capped."""
    steps = found.steps
    counts = np.array([len(breaks) for breaks in steps.breaks])
    index = np.full((len(counts), counts[-1]), -1)
    index[np.arange(counts[-1]) < counts[:, None]] = np.concatenate(steps.breaks)
    return {
        "status": _status(Status.OK, found.converged, capped=steps.lower[-1] > 1),
        "lags": found.lags,
        "channel_used": found.channel_used,
        "omega": found.omega,
        "step_n_breaks": counts,
        "penalty_lower": steps.lower,
        "penalty_upper": steps.upper,
        "step_break_index": index,
    }


def with_screening(record: Record, found: Screening) -> Record:
    """`record` after stage two."""
    if found.intervals is not None:
        lower, upper = found.intervals.T
        record = record | {"break_share": found.share, "break_lower": lower, "break_upper": upper}
    return record | {
        "status": _status(record["status"], found.converged, found.capped),
        "lags": found.lags,
        "channel_used": found.channel_used,
        "n_breaks": len(found.index),
        "break_index": found.index,
        "break_score": found.score,
        "break_contribution": found.contribution,
        "eta": found.eta,
        "omega": found.omega,
        "ic_n_breaks": found.ic.grid,
        "ic": found.ic.value,
    }


def with_estimation(record: Record, found: Estimation) -> Record:
    """`record` after stage three."""
    return record | {
        "status": _status(record["status"], found.converged),
        "lags": found.lags,
        "channel_used": found.channel_used,
        "n_breaks": len(found.index),
        "break_index": found.index,
        "break_lower": found.lower,
        "break_upper": found.upper,
        "break_kind": found.kind,
        "segment_start": found.segment_start,
        "segment_stop": found.segment_stop,
        "fit_start": found.fit_start,
        "fit_stop": found.fit_stop,
        "coefficients": found.coefficients,
        "low_rank_coefficients": found.low_rank,
        "intercept": found.intercept,
        "exog_coefficients": found.exog_coefficients,
        "noise_covariance": found.noise_covariance,
        "spectral_radius": found.spectral_radius,
        "residual_autocorrelation": found.residual_autocorrelation,
        "rho": found.rho,
        "radius": found.radius,
        "bic_rho": found.bic.grid,
        "bic": found.bic.value,
    }


def _status(before: Status, converged: bool, capped: bool = False) -> Status:
    # "not_converged" outranks "capped", which n_breaks == max_breaks still hints at.
    if not converged:
        return Status.NOT_CONVERGED
    return max(before, Status.CAPPED if capped else Status.OK)
