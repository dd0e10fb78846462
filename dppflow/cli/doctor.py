"""Check Python, BLAS, Dask and R, and say how to mend what is wrong."""

import argparse
import platform
import sys
from dataclasses import asdict
from importlib import import_module, metadata

from dppflow._version import __version__
from dppflow.cli import options
from dppflow.cli.terminal import one_line, print_json, print_text
from r_bridge.diagnosis import Finding, examine_r
from r_bridge.remedies import python_command

# Modules that break when built for another NumPy, and their packages.
_COMPILED = {
    "numpy": "numpy",
    "scipy.linalg": "scipy",
    "numba": "numba",
    "pandas": "pandas",
    "sklearn": "scikit-learn",
    "zarr": "zarr",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    """Exit with 1 if something that is installed does not work. What is optional may be absent."""
    findings = [_python(), _libraries(), _blas(), _dask(), *examine_r()]
    healthy = all(finding.status != "problem" for finding in findings)
    if args.json:
        print_json({"ok": healthy, "checks": [asdict(finding) for finding in findings]})
        return int(not healthy)
    for finding in findings:
        print_text(f"{finding.name:<11} {finding.status:<8} {one_line(finding.detail)}")
        if finding.command:
            print_text(f"{'':<20} $ {finding.command}")
    return int(not healthy)


def _python() -> Finding:
    return Finding(
        "Python", "ok", f"{platform.python_version()} ({sys.executable}), dppflow {__version__}"
    )


def _pip(*arguments: str) -> str:
    return python_command("-m", "pip", "install", *arguments)


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def _libraries() -> Finding:
    """Whether the required packages are there, new enough, and load."""
    from packaging.requirements import Requirement

    listed = map(Requirement, (metadata.requires("dppflow") or []) if _version("dppflow") else [])
    unmet = [
        need
        for need in listed
        if need.marker is None
        and not ((found := _version(need.name)) and need.specifier.contains(found, True))
    ]
    if unmet:
        have = ", ".join(f"{need.name} is {_version(need.name) or 'missing'}" for need in unmet)
        return Finding("Libraries", "problem", have, _pip(*map(str, unmet)))
    for module, package in _COMPILED.items():
        try:
            import_module(module)
        except Exception as error:
            mend = _pip("--upgrade", "--force-reinstall", package)
            return Finding("Libraries", "problem", f"{package} does not load: {error}", mend)
    versions = ", ".join(f"{name} {_version(name)}" for name in _COMPILED.values())
    return Finding("Libraries", "ok", versions)


def _blas() -> Finding:
    wheels = _pip("--force-reinstall", "--only-binary", ":all:", "numpy", "scipy", "threadpoolctl")
    try:
        import numpy as np
        from threadpoolctl import threadpool_info
    except Exception as error:
        return Finding("BLAS", "problem", f"cannot be examined: {error}", wheels)
    found = [
        f"{pool['internal_api']} {pool['version']}, {pool['num_threads']} thread(s)"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    ]
    if found:
        return Finding("BLAS", "ok", "; ".join(dict.fromkeys(found)))
    if "accelerate" in str(np.show_config("dicts")["Build Dependencies"]["blas"]["name"]):
        return Finding("BLAS", "ok", "Accelerate")
    return Finding("BLAS", "problem", "NumPy has no optimised BLAS, so fits are slow", wheels)


def _dask() -> Finding:
    dask, distributed = _version("dask"), _version("distributed")
    if dask is None or distributed is None:
        missing = "dask" if dask is None else "distributed"
        return Finding("Dask", "problem", f"{missing} is missing", _pip("dask[array,distributed]"))
    detail = f"dask {dask}, distributed {distributed}"
    if dask.split(".")[:2] != distributed.split(".")[:2]:
        mend = _pip(f"dask[array,distributed]=={dask}")
        return Finding("Dask", "problem", f"{detail}: they must be of one release", mend)
    return Finding("Dask", "ok", detail)
