"""A gated recurrent network (Yang et al. 2019), trained by truncated backpropagation."""

from socpipe.features.windows import consecutive_windows
from socpipe.model.lessons import prepare_lessons
from socpipe.model.networks.running import NetworkCore
from socpipe.model.seam import Fit, Job
from socpipe.settings.estimators import GruSettings

Core = NetworkCore


def fit(job: Job[GruSettings]) -> Fit:
    # Imported here, so that running a stored model needs no torch.
    from socpipe.model.networks.network import Network
    from socpipe.model.networks.training import train

    options = job.options
    pieces = job.budget(2 * options.updates // 3 + 1, least=100)
    lessons = prepare_lessons(job, pieces, wakings=2 * pieces)
    inputs = len(lessons.inputs.chosen)
    network = Network(inputs, options.units, options.dense_units, options.dropout, job.seed)
    batches = consecutive_windows(
        lessons.training, options.batch_size, options.window_steps, job.random()
    )
    units = " + ".join(map(str, options.units))
    summary = f"GRU of {units} units on {options.step_s:g} s steps"
    return train(job, network, lessons, batches, summary)
