"""Small models whose widths follow their scales, each with its data built in."""

import pyro
import pyro.distributions as dist
import torch


def wiggle(count, rate=1.7):
    """Fixed numbers that look like noise of unit variance."""
    return 1.4 * (rate * torch.arange(1.0, count + 1) ** 2).sin()


def flat(name, count):
    return pyro.sample(name, dist.Normal(torch.zeros(count), 1.0).mask(False).to_event(1))


def funnel(centre=0.0, spread=3.0):
    log_variance = pyro.sample("log_variance", dist.Normal(0.0, spread))
    with pyro.plate("entries", 14):
        pyro.sample("x", dist.Normal(centre, (log_variance / 2).exp()))


def groups(family=dist.Normal):
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    spread = pyro.sample("spread", dist.HalfNormal(2.0))
    noise = pyro.sample("noise", dist.HalfNormal(2.0))
    with pyro.plate("groups", 6):
        effect = pyro.sample("effect", family(mean, spread))
    group = torch.arange(18) % 6
    with pyro.plate("rows", 18):
        pyro.sample("y", dist.Normal(effect[group], noise), obs=3 + wiggle(18))


def nested():
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    spreads = pyro.sample("spreads", dist.HalfNormal(torch.ones(2)).to_event(1))
    school = pyro.sample("school", dist.Normal(mean, spreads[0]).expand([3]).to_event(1))
    room = pyro.sample("room", dist.Normal(school.repeat(3), spreads[1]).to_event(1))
    pyro.sample("y", dist.Normal(room, 0.5).to_event(1), obs=wiggle(9))


def crossed():
    """Only the sum of the two means is identified, so the posterior has a long ridge."""
    means = pyro.sample("means", dist.Normal(torch.zeros(2), 10.0).to_event(1))
    spreads = pyro.sample("spreads", dist.Uniform(torch.zeros(2), 20.0).to_event(1))
    row = pyro.sample("row", dist.Normal(means[0], spreads[0]).expand([4]).to_event(1))
    column = pyro.sample("column", dist.Normal(means[1], spreads[1]).expand([5]).to_event(1))
    y = 0.3 * (wiggle(20).view(4, 5) + wiggle(5, 0.4))
    pyro.sample("y", dist.Normal(row[:, None] + column, 0.3).to_event(2), obs=y)


def non_centred(noise=0.3):
    """Crossed effects with strong data, for which this form is the wrong one."""
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    spread = pyro.sample("spread", dist.Uniform(0.0, 10.0))
    precision = pyro.sample("precision", dist.Gamma(2.0, 2.0))
    row = pyro.sample("row", dist.Normal(torch.zeros(6, 1), 1.0).to_event(2))
    column = pyro.sample("column", dist.Normal(torch.zeros(8), 1.0).to_event(1))
    expected = mean + spread * row + column / precision.sqrt()
    y = 2 * wiggle(6)[:, None] + wiggle(8, 0.4) + noise * wiggle(48, 0.9).view(6, 8)
    pyro.sample("y", dist.Normal(expected, noise).to_event(2), obs=y)


def correlated():
    spreads = pyro.sample("spreads", dist.HalfNormal(torch.ones(2)).to_event(1))
    factor = spreads[:, None] * pyro.sample("correlation", dist.LKJCholesky(2, 2.0))
    with pyro.plate("groups", 4):
        pair = pyro.sample("pair", dist.MultivariateNormal(torch.zeros(2), scale_tril=factor))
        pyro.sample("y", dist.Normal(pair, 0.7).to_event(1), obs=wiggle(8).view(4, 2))


def with_a_known_correlation():
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    lags = torch.arange(300.0)
    factor = spread * (0.8 ** (lags[:, None] - lags)).tril()
    level = pyro.sample("level", dist.MultivariateNormal(torch.zeros(300), scale_tril=factor))
    pyro.sample("y", dist.Normal(level, 0.7).to_event(1), obs=walk_data(300))


def rates():
    mean = pyro.sample("mean", dist.Beta(2.0, 2.0))
    size = pyro.sample("size", dist.LogNormal(3.0, 1.0))
    with pyro.plate("groups", 5):
        rate = pyro.sample("rate", dist.Beta(mean * size, (1 - mean) * size))
        pyro.sample("y", dist.Binomial(10, rate), obs=torch.tensor([2.0, 3, 1, 5, 2]))


def with_a_mixture():
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("rows", 5):
        effect = pyro.sample("effect", dist.Normal(0.0, spread))
        is_far = pyro.sample("is_far", dist.Bernoulli(0.3))
        pyro.sample("y", dist.Normal(effect + 2 * is_far, 1.0), obs=wiggle(5))


def curved():
    a = pyro.sample("a", dist.Normal(0.0, 1.0))
    pyro.sample("b", dist.Normal(3 * a**2, 0.1))


def walk_data(count):
    return torch.linspace(0, 6, count).sin() + 0.5 * wiggle(count)


def walk(count=20, order=1):
    step = pyro.sample("step", dist.HalfNormal(1.0))
    noise = pyro.sample("noise", dist.Uniform(0.0, 3.0))
    level = flat("level", count)
    pyro.factor("walk", dist.Normal(0.0, step).log_prob(level.diff(n=order)).sum())
    pyro.sample("y", dist.Normal(level, noise).to_event(1), obs=walk_data(count))


def autoregression(count=20):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    memory = pyro.sample("memory", dist.Uniform(-1.0, 1.0))
    precision = pyro.sample("precision", dist.Gamma(2.0, 0.1))
    level = flat("level", count)
    expected = mean + memory * (level[:-1] - mean)
    pyro.factor("first", dist.Normal(0.0, 2.0).log_prob(level[0]))
    pyro.factor("rest", dist.Normal(expected, precision.rsqrt()).log_prob(level[1:]).sum())
    pyro.sample("y", dist.Normal(level, 0.5).to_event(1), obs=walk_data(count))


def field():
    """Counts on a ring with chords, with an effect of each site's own beside the smooth one."""
    smoothness = pyro.sample("smoothness", dist.LogNormal(0.0, 1.0))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    smooth = flat("smooth", 12)
    own = pyro.sample("own", dist.Normal(torch.zeros(12), spread).to_event(1))
    gaps = torch.cat([smooth - smooth.roll(1), smooth - smooth.roll(5)])
    pyro.factor("neighbours", 5.5 * smoothness.log() - smoothness * gaps.square().sum() / 2)
    pyro.sample("y", dist.Poisson((smooth + own).exp()).to_event(1), obs=(3 + wiggle(12)).round())


def growth_in_raw_units():
    """Vague priors, so that optimizing from a random point ends in the spike at zero spread."""
    means = pyro.sample("means", dist.Normal(torch.zeros(2), 200.0).to_event(1))
    spreads = pyro.sample("spreads", dist.HalfNormal(torch.full((2,), 50.0)).to_event(1))
    noise = pyro.sample("noise", dist.HalfNormal(50.0))
    with pyro.plate("plants", 30):
        size = pyro.sample("size", dist.Normal(means[0], spreads[0]))
        gain = pyro.sample("gain", dist.Normal(means[1], spreads[1]))
    days = torch.tensor([[-30.0], [-10], [10], [30]])
    y = 150 + 8 * wiggle(30) + (0.4 + 0.1 * wiggle(30, 0.9)) * days + wiggle(120).view(4, 30)
    pyro.sample("y", dist.Normal(size + gain * days, noise).to_event(2), obs=y)
