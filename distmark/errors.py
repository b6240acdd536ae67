"""The errors that distmark raises on purpose. Each message names the cause and the remedy."""


class DistmarkError(Exception):
    """Base class. Commands print the message without a traceback and exit with `exit_status`."""

    exit_status = 1


class JobError(DistmarkError):
    """The job file or the arguments are wrong."""

    exit_status = 2


class DataError(DistmarkError):
    """The data cannot be used as the job describes it."""

    exit_status = 2


class NothingEstimated(DistmarkError):
    """The run finished, but no cell gave a usable estimate.

    From `run` and `estimate`, `results` holds the run, whose cells and candidates say why.
    """

    results: object = None
