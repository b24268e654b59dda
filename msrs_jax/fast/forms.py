"""The table of fast forms, and the check that lets one stand in for a module's own code (docs/forms.md)."""

import functools
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from flax import nnx

from msrs_jax.fast import (
    agcnet,
    agcnet_gpu,
    bounded,
    fcn_blocks,
    fcn_reference,
    feedback_fcn,
    msa_net,
    scca_blocks,
    scca_net,
)
from msrs_jax.fast.sms_aacf import banded, tiles
from msrs_jax.fast.sms_aacf import network as sms_aacf
from msrs_jax.fast.sms_aacf import reference as sms_aacf_reference
from msrs_jax.fast.stock import plain_class
from msrs_jax.fast.traces import digest
from msrs_jax.models import AgcNet, FeedbackFcn, Gca, Lsa, MsaNet, SccaNet, SmsAacf
from msrs_jax.models.scca_net import ConvNorm
from msrs_jax.models.sms_aacf import Msfl

log = logging.getLogger(__name__)

# The jobs of fast/logits.py. Any other job is the name of a method.
PIXELS = "at pixels"
PATCHES, IMAGES, WINDOW = _INFERENCE = "of every patch", "of images", "of a window"


@dataclass(frozen=True)
class Form:
    kind: type[nnx.Module]  # it is tried on this class and its subclasses
    job: str
    fast: Callable[..., Any]  # of the module and the job's arguments
    reference: Callable[..., Any]  # what `fast` computes, to compare with the module's own trace
    suits: Callable[..., bool] = lambda *_: (
        True
    )  # of the same arguments: false for options that it leaves out
    platforms: tuple[str, ...] = ("cpu", "gpu", "tpu")  # where it wins


# The first that serves a job is taken.
FORMS = [
    Form(SmsAacf, "forward", sms_aacf.forward, sms_aacf_reference.forward, sms_aacf.suits),
    Form(SmsAacf, PATCHES, tiles.tile_logits, sms_aacf_reference.logits, sms_aacf.suits),
    Form(Msfl, "__call__", banded.msfl, sms_aacf_reference.msfl, banded.suits, platforms=("gpu", "tpu")),
    Form(AgcNet, "classify", agcnet.classify, agcnet.classify_reference),
    Form(
        AgcNet, PATCHES, agcnet_gpu.classify_centred, agcnet_gpu.centred_reference, agcnet_gpu.suits, ("gpu",)
    ),
    Form(AgcNet, PATCHES, agcnet.classify_centred, agcnet.centred_reference, agcnet.suits),
    Form(SccaNet, "forward", scca_blocks.forward, scca_blocks.forward_reference, scca_blocks.suits, ("tpu",)),
    Form(ConvNorm, "__call__", scca_blocks.thin, scca_blocks.thin_reference, scca_blocks.is_thin, ("tpu",)),
    Form(Lsa, "__call__", scca_net.attend, scca_net.attend_reference, platforms=("tpu",)),
    Form(Lsa, "descriptor", scca_net.descriptor, scca_net.descriptor_reference),
    Form(Gca, "response", scca_net.response, scca_net.response_reference),
    Form(FeedbackFcn, IMAGES, feedback_fcn.dense_logits, fcn_reference.logits),
    Form(
        FeedbackFcn,
        PIXELS,
        fcn_blocks.pixel_logits,
        fcn_reference.every_classifier,
        fcn_blocks.suits,
        ("tpu",),
    ),
    Form(FeedbackFcn, PIXELS, feedback_fcn.pixel_logits, fcn_reference.every_classifier),
    Form(FeedbackFcn, WINDOW, bounded.window_logits, fcn_reference.logits),
    Form(MsaNet, "head", msa_net.head, msa_net.head_reference, msa_net.suits),
]

_reported: set[str] = set()  # the networks whose change has had its line in the log


def give_forms(network: nnx.Module) -> None:
    """In place. Each module that the table names becomes a subclass, which checks a form as it is called."""
    name = type(network).__name__
    _reported.discard(name)
    for node in _modules(network):
        if isinstance(node, tuple(form.kind for form in FORMS)):
            object.__setattr__(node, "__class__", _with_forms(_plain_type(node), name))


def form_for(module: Any, job: str, plain: Callable[..., Any], *arguments: Any) -> Callable[..., Any] | None:
    """The form for a job, if its reference traces to the same program as `plain(module, *arguments)`.

    Nothing is remembered from call to call, so a later change counts too. Under `jit` only tracing pays.
    """
    network = getattr(module, "_forms_of", None)
    forms = [
        form
        for form in (FORMS if network else ())
        if form.job == job and isinstance(module, form.kind) and jax.default_backend() in form.platforms
        if _attempt(form.suits, module, *arguments) is not False
    ]
    if not forms:
        return None
    copy, training = as_written(module), job not in _INFERENCE
    wanted = _attempt(digest, plain, copy, *arguments, derivatives=training)
    for form in forms:
        reference = form.reference if training else functools.partial(_unchanging, form.reference)
        if wanted == _attempt(digest, reference, copy, *arguments, derivatives=training):
            return form.fast if wanted else None  # if both fail, running the module will say why
    if network and network not in _reported:
        _reported.add(network)
        log.warning(
            "%s is not what its fast form computes, so the changed code runs as written, more slowly.",
            type(module).__name__,
        )
    return None


def _unchanging(function: Callable[..., Any], module: nnx.Module, *arguments: Any) -> Any:
    """Raises if the call changes the module, as Flax would inside a form's loop."""
    return jax.jit(functools.partial(function, module))(*arguments)


def _attempt(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """None on any error, since a user's block need not have the parts that ours has."""
    try:
        return function(*arguments, **keywords)
    except Exception:
        log.debug("A form cannot be checked.", exc_info=True)
        return None


def as_written(module: nnx.Module) -> nnx.Module:
    """A second module on the same variables, without forms or kernels."""
    copy = nnx.merge(*nnx.split(module))
    for node in _modules(copy):
        object.__setattr__(node, "__class__", _plain_type(node))
    return copy


def _modules(network: nnx.Module) -> list[nnx.Module]:
    return [node for _, node in nnx.iter_graph(network) if isinstance(node, nnx.Module)]


def _plain_type(module: nnx.Module) -> type:
    kind: Any = plain_class(module)
    return kind.__base__ if "_forms_of" in vars(kind) else kind


@functools.cache
def _with_forms(kind: Any, network: str) -> type:
    def checked(job: str) -> Callable[..., Any]:
        def plain(module: Any, *arguments: Any, **keywords: Any) -> Any:
            return getattr(kind, job)(module, *arguments, **keywords)

        @functools.wraps(getattr(kind, job))
        def method(module: Any, *arguments: Any, **keywords: Any) -> Any:
            fast = None if keywords else form_for(module, job, plain, *arguments)
            return (fast or plain)(module, *arguments, **keywords)

        return method

    def pickled(module: Any, _: int) -> tuple[Any, ...]:
        return _empty, (kind, network), module.__getstate__()

    jobs = {form.job for form in FORMS if issubclass(kind, form.kind) and hasattr(kind, form.job)}
    members = {"_forms_of": network, "__module__": kind.__module__, "__reduce_ex__": pickled}
    return type(kind)(kind.__name__, (kind,), members | {job: checked(job) for job in jobs})


def _empty(kind: Any, network: str) -> Any:
    return object.__new__(_with_forms(kind, network))
