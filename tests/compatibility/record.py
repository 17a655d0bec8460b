"""Records a release: its public signatures, and files such as its users store.

At a release, run `python -m tests.compatibility.record tests/compatibility/format_N` and commit the new
folder. Never rewrite an old one. Stored files name this module's functions, so keep them.
"""

import importlib
import inspect
import json
import pickle
import pkgutil
import sys
import warnings
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from gpytorch import kernels as gp
from pyro.infer import MCMC

import torchsecf as secf

STAN = [Path(__file__).parents[1] / "adapters" / "stan" / f"common_{chain}.csv" for chain in (1, 2)]
SHAPES = torch.tensor([2.0, 3.5], dtype=torch.float64)


def log_prob(x):
    return (SHAPES * x - x.exp()).sum(-1)


def model():
    pyro.sample("rate", dist.Gamma(SHAPES, 1.0).to_event(1))


def guide():
    pyro.sample("rate", dist.LogNormal(SHAPES.log(), 0.5).to_event(1))


def stepped(elbo):
    pyro.set_rng_seed(0)
    elbo.loss(model, guide)
    # Storing it drops its stream of particles, so the record must be of one that was stored.
    return pickle.loads(pickle.dumps(elbo))


def points():
    """Sixty quantiles of each of two log-gamma variables, in a scrambled order; and their scores."""
    from scipy.special import gammaincinv

    levels = (torch.arange(60)[:, None] * torch.tensor([37, 23]) % 60 + 0.5).double() / 60
    x = torch.from_numpy(gammaincinv(SHAPES.numpy(), levels.numpy())).log()
    return x, SHAPES - x.exp()


MODULES = {
    "rbf": lambda: secf.RBFSteinKernel(packed=True, lengthscale=0.7),
    "rq": lambda: secf.RQSteinKernel(0.5, log_prob=log_prob, stein_order=1, ard_num_dims=2),
    "matern": lambda: secf.MaternSteinKernel(packed=True),
    "autograd": lambda: secf.AutogradSteinKernel(gp.RQKernel(), packed=True),
    "mc": secf.MC,
    "zv": lambda: secf.ZV(2, subset=[1]),
    "zv, basis": lambda: secf.ZV(basis=torch.sin),
    "lasso": lambda: secf.ZV(2, penalty="lasso"),
    "elastic net": lambda: secf.ZV(2, penalty="elasticnet"),
    "auto_zv": secf.AutoZV,
    "cf": lambda: secf.CF(gp.ScaleKernel(secf.RBFSteinKernel()) + secf.RQSteinKernel(), nugget=1e-6),
    "secf": lambda: secf.SECF(whiten=True, nugget=1e-6),
    "asecf": lambda: secf.ASECF(1, secf.MaternSteinKernel(), landmarks=[0, 2, 4, 5], tol=1e-12),
    "auto": secf.Auto,
}


def sampled(kernel):
    pyro.set_rng_seed(0)
    mcmc = MCMC(kernel, num_samples=30, warmup_steps=30, disable_progbar=True)
    mcmc.run()
    return mcmc


def objects():
    """One of each thing that pickles."""
    x, u = points()
    modules = {name: make() for name, make in MODULES.items()}
    with torch.no_grad():
        for module in modules.values():
            for parameter in module.parameters():
                parameter.add_(0.25)
    named = secf.Draws({"a": x[:, 0], "b": x[:, 1:]}, {"a": u[:, 0], "b": u[:, 1:]})
    stan, run = secf.from_cmdstan(STAN), secf.sample(model, precision=None, steps=90, chains=16)
    return modules | {
        "draws": secf.Draws(x, u),
        "draws, named": named,
        "draws, chains": secf.Draws(
            x.view(2, 30, 2), u.view(2, 30, 2), group_by_chain=True, log_weights=x[:, 0] / 9
        ),
        "draws, constrained": secf.Draws.from_log_prob(x.exp(), dist.Gamma(SHAPES, 1.0)),
        "draws, pyro": secf.from_pyro(model, {"rate": x.exp()}),
        "draws, sites": secf.Draws(x, u, sites={"rate": x.exp()}),
        "draws, stan": stan,
        "draws, refined": secf.refine(secf.Draws(x, u), log_prob, steps=60, chains=16),
        "draws, sampled": run,
        "summary, sampled": secf.summary(run),
        "estimate": secf.estimate(torch.sin, secf.Draws(x, u), secf.SECF(nugget=1e-6)),
        "estimate, bare": secf.estimate(torch.sin, secf.Draws(x, u), secf.ZV(), diagnostics=False),
        "estimate, quantile": secf.quantile(x, secf.Draws(x, u), [0.25, 0.5]),
        "estimate, evidence": secf.log_evidence(secf.Draws(x, u), log_prob),
        "summary": secf.summary(named, secf.ZV(2)),
        "summary, stan": secf.summary(stan),
        "summary, plain": secf.summary(named, quantiles="plain"),
        "elbo": secf.SteinELBO(8),
        "elbo, used": stepped(secf.SteinELBO(8)),
        "mala": secf.MALA(model, step_size=0.5),
        "ula": secf.ULA(model, step_size=0.3, adapt_step_size=False, preconditioner=1 / SHAPES),
        "mala run": sampled(secf.MALA(model)),
        "warning": secf.SteinWarning("stored"),
    }


def behaviour(thing):
    """What an object gives, as lists of numbers and text."""
    x, u = points()
    if isinstance(thing, secf.SteinKernel):
        return thing(torch.cat([x, u], -1) if thing.packed else x).to_dense()[0, :3].tolist()
    if isinstance(thing, torch.nn.Module):
        return secf.estimate(x.sin(), secf.Draws(x, u), thing, diagnostics=False).mean.tolist()
    if isinstance(thing, secf.Draws | MCMC):
        return {site: row["mean"].flatten().tolist() for site, row in secf.summary(thing, secf.ZV()).items()}
    if isinstance(thing, secf.Estimate):
        fields = ("mean", "mc_mean", "mcse", "mc_mcse", "gain", "ksd", "bound", "reliable")
        found = {name: getattr(thing, name) for name in fields}
        return {name: t.tolist() for name, t in found.items() if t is not None} | {"info": str(thing.info)}
    if isinstance(thing, secf.Summary):
        return {"text": str(thing), "html": thing._repr_html_(), **thing.to_pandas().to_dict("list")}
    if isinstance(thing, secf.MALA | secf.ULA):
        return sampled(thing).get_samples()["rate"][-1].tolist()
    if isinstance(thing, secf.SteinELBO):
        pyro.set_rng_seed(0)
        return thing.loss(model, guide)
    return str(thing)


def parameters(function):
    """Each parameter's name, kind and default. A default that is an object is given by its name."""
    return [
        [
            p.name,
            p.kind.name,
            None if p.default is p.empty else getattr(p.default, "__name__", repr(p.default)),
        ]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """The parameters of everything in an `__all__`, and of its public methods. A property has None."""
    found = {}
    for name in ["torchsecf", *(m.name for m in pkgutil.walk_packages(secf.__path__, "torchsecf."))]:
        module = importlib.import_module(name)
        for export in getattr(module, "__all__", ()):
            thing, path = getattr(module, export), f"{name}:{export}"
            has_signature = callable(thing) and thing is not secf.SteinWarning
            found[path] = parameters(thing) if has_signature else None
            ours = [base for base in getattr(thing, "__mro__", ()) if base.__module__.startswith("torchsecf")]
            for member in sorted({key for base in ours for key in vars(base) if not key.startswith("_")}):
                value = getattr(thing, member)
                found[f"{path}.{member}"] = parameters(value) if callable(value) else None
    return found


def record(folder):
    folder.mkdir()
    things = objects()
    (folder / "objects.pickle").write_bytes(pickle.dumps(things))
    torch.save(things, folder / "objects.pt")
    torch.save(things["draws, named"], folder / "draws.pt")
    torch.save({name: things[name].state_dict() for name in MODULES}, folder / "state_dicts.pt")
    for name, content in {
        "behaviour": {name: behaviour(thing) for name, thing in things.items()},
        "signatures": signatures(),
    }.items():
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore", secf.SteinWarning)
    # Under its own name, so that the pickles can find `model` and `log_prob`.
    importlib.import_module("tests.compatibility.record").record(Path(sys.argv[1]))
