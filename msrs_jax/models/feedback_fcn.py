"""The feedback-attention FCN: each module is a feedback trunk times a control-gate mask, and a classifier."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from msrs_jax.config.feedback_fcn import FeedbackFcnOptions
from msrs_jax.models.blocks import Conv, Inputs, Mode, Outputs
from msrs_jax.models.lattice import Frame, around, centre, interleaved

DEPTH = 5  # of a trunk
MASK_DEPTH = 3
MASK_KERNELS = (1, 3, 5)  # of each module
GAIN = math.sqrt(2)
DAMPED = 0.3 * GAIN  # nothing normalises the activations, and at full gain the feedback terms make them grow


def _reaches(kernel: int, options: FeedbackFcnOptions) -> tuple[int, int]:
    """How many steps of the dilation a module's trunk and its mask see in each direction."""
    return DEPTH * (1 + options.feedback), MASK_DEPTH * options.mask * (kernel // 2)


def reach(options: FeedbackFcnOptions) -> int:
    """The furthest pixel that can affect a pixel's logits, through the stem, modules and classifier."""
    modules = sum(max(_reaches(kernel, options)) for kernel in MASK_KERNELS[: options.modules])
    return 1 + (options.dilation or 2) * (modules + 1)


def _convs(count: int, width: int, kernel: int, gain: float, rng: np.random.Generator) -> nnx.List:
    return nnx.List([Conv(width, width, (kernel, kernel), gain=gain, rng=rng) for _ in range(count)])


class AttentionModule(nnx.Module):
    def __init__(self, kernel: int, options: FeedbackFcnOptions, rng: np.random.Generator) -> None:
        self.upward = _convs(DEPTH, options.width, 3, GAIN, rng)  # W, in both passes
        self.downward = _convs(DEPTH * options.feedback, options.width, 3, DAMPED, rng)  # V
        self.gate = _convs(MASK_DEPTH * options.mask, options.width, kernel, GAIN, rng)
        self.trunk_reach, self.gate_reach = _reaches(kernel, options)
        self.reach = max(self.trunk_reach, self.gate_reach)

    def trunk(self, x: jax.Array, frame: Frame) -> jax.Array:
        forward = []
        for w in self.upward:
            x = frame.relu_conv(w, x)
            forward.append(x)
        # The feedback pass wraps: it starts from the last forward layer, and ends on its own first layer.
        updated: list[jax.Array] = []
        for layer, v in enumerate(self.downward):
            higher = forward[layer + 1] if layer + 1 < DEPTH else updated[0]
            x = frame.relu(frame.conv(self.upward[layer], x) + frame.conv(v, centre(higher, x.shape[1:3])))
            updated.append(x)
        return x

    def __call__(self, x: jax.Array, frame: Frame) -> tuple[jax.Array, jax.Array | None]:
        """The weighted features, and the mask that weighted them."""
        features = self.trunk(frame.needed(x, self.reach, self.trunk_reach), frame)
        if not len(self.gate):
            return features, None
        x = frame.needed(x, self.reach, self.gate_reach)
        for layer in self.gate[:-1]:
            x = frame.relu_conv(layer, x)
        mask = jax.nn.sigmoid(frame.conv(self.gate[-1], x))
        return features * mask, mask


class FeedbackFcn(nnx.Module):
    def __init__(
        self, options: FeedbackFcnOptions, bands: int, classes: int, rng: np.random.Generator
    ) -> None:
        self.bands, self.dilation = bands, options.dilation or 2
        self.stem = Conv(bands, options.width, (3, 3), rng=rng)
        self.stages = nnx.List([AttentionModule(k, options, rng) for k in MASK_KERNELS[: options.modules]])
        heads = options.modules if options.internal_classifiers else 1
        self.classifiers = nnx.List(
            [Conv(options.width, classes, (3, 3), gain=DAMPED, rng=rng) for _ in range(heads)]
        )

    def plain(self, image: jax.Array) -> tuple[list[jax.Array], list[jax.Array]]:
        """The paper's form: each classifier's logits and each mask, at every pixel of the image."""
        frame, features, masks = Frame(self.dilation), [], []
        x = self.stem(image, relu=True)
        for stage in self.stages:
            x, mask = stage(x, frame)
            features.append(x)
            masks += [] if mask is None else [mask]
        pairs = zip(self.classifiers, features[-len(self.classifiers) :], strict=True)
        return [frame.conv(head, x).astype(jnp.float32) for head, x in pairs], masks

    def on_grid(self, image: jax.Array, parity: jax.Array) -> tuple[jax.Array, Frame]:
        """The stem's output on the grid that later layers stay on. Undilated, that is the whole image."""
        if self.dilation == 1:
            return self.stem(image, relu=True), Frame()
        return interleaved(self.stem, image, parity)

    def __call__(self, inputs: Inputs, mode: Mode) -> Outputs:
        """`plain` at one pixel: its "position" (batch, 2) in "image" (batch, S, S, bands)."""
        image, position = inputs["image"], inputs["position"]
        chex.assert_shape(image, (None, None, None, self.bands))
        chex.assert_shape(position, (image.shape[0], 2))
        x, frame = self.on_grid(image, position % self.dilation)
        on_grid = position // self.dilation
        *early, last = self.stages
        features = []
        for stage in early:
            x, _ = stage(x, frame)
            features.append(around(x, on_grid, 1))
        # The last module feeds the classifier's 3x3 window alone, so each of its layers can be smaller.
        x, frame = frame.narrowed(x, on_grid, last.reach + 1)
        features.append(last(x, frame)[0])
        pairs = zip(self.classifiers, features[-len(self.classifiers) :], strict=True)
        *auxiliary, logits = (head(x.astype(jnp.float32), padding="VALID")[:, 0, 0] for head, x in pairs)
        attention = {} if mode.train else self.attention(image, position)
        return {"logits": logits, "auxiliary": auxiliary, "attention": attention}

    def attention(self, image: jax.Array, position: jax.Array) -> dict[str, jax.Array]:
        heads, masks = self.plain(image)
        maps = {f"Mask of module {number}": mask.mean(-1) for number, mask in enumerate(masks, start=1)}
        chosen = jax.nn.one_hot(around(heads[-1], position, 0).argmax(-1), heads[-1].shape[-1])
        return maps | {
            "Probability of the pixel's predicted class": (jax.nn.softmax(heads[-1]) * chosen).sum(-1)
        }


def build(
    options: FeedbackFcnOptions, *, bands: int, classes: int, ratio: int, rng: np.random.Generator
) -> FeedbackFcn:
    return FeedbackFcn(options, bands, classes, rng)
