"""Groups of chains on a Dask cluster, with a checkpoint. Run it twice: the second run resumes."""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from command_line import options, save
from dask.distributed import Client, LocalCluster

from pyro_hams import HAMS, VectorizedMCMC


def model(waits):
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    with pyro.plate("customer", len(waits)):
        pyro.sample("waits", dist.Exponential(rate), obs=waits)


if __name__ == "__main__":
    args = options(__doc__)
    draws = 100 if args.small else 2000
    # For a real cluster, replace this by Client("tcp://scheduler:8786").
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        checkpoint = args.output / f"cluster-checkpoint-{draws}"
        mcmc = VectorizedMCMC(
            HAMS(model), draws, num_chains=8, executor=client, checkpoint=checkpoint
        )
        mcmc.run(torch.tensor([0.8, 2.1, 0.3, 0.4, 1.2]))
    mcmc.summary()

    figure, axes = plt.subplots(figsize=(6, 3))
    axes.hist(list(mcmc.get_samples(group_by_chain=True)["rate"].numpy()), 30, histtype="step")
    axes.set(xlabel="rate", title="Eight chains in four groups")
    save(figure, args.output / "cluster.png")
