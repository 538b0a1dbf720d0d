"""A feed-forward network with one sigmoid layer (Aryal et al.)."""

from socpipe.features.windows import single_steps
from socpipe.model.lessons import prepare_lessons
from socpipe.model.networks.running import NetworkCore
from socpipe.model.seam import Fit, Job
from socpipe.settings.estimators import FnnSettings

Core = NetworkCore


def fit(job: Job[FnnSettings]) -> Fit:
    # Imported here, so that running a stored model needs no torch.
    from socpipe.model.networks.network import Network
    from socpipe.model.networks.training import train

    options = job.options
    lessons = prepare_lessons(job, pieces=job.budget(1000, least=100))
    network = Network(len(lessons.inputs.chosen), (), options.units, 0.0, job.seed)
    batches = single_steps(lessons.training, options.batch_size, job.random())
    summary = f"feed-forward network of {options.units} sigmoid units"
    return train(job, network, lessons, batches, summary)
