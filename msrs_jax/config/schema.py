"""The keys that every network shares. docs/configuration.md explains each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

from msrs_jax.errors import UserError

# The options of each network that has been imported, by which stored runs find their class.
NETWORKS: dict[str, type["NetworkOptions"]] = {}


def require(holds: bool, key: str, value: object, rule: str) -> None:
    if not holds:
        raise UserError(f"{key} is {value!r}, but must be {rule}.")


@dataclass(frozen=True, kw_only=True)
class NetworkOptions:
    """The `model.*` keys. Each network has a subclass."""

    network: ClassVar[str]  # msrs_jax.models.<network> has its NETWORK
    task: ClassVar[str]  # msrs_jax.tasks.<task> has its TASK

    def __init_subclass__(cls) -> None:
        if isinstance(vars(cls).get("network"), str):
            NETWORKS.setdefault(cls.network, cls)

    def left_to_the_labels(self) -> tuple[str, ...]:
        """The keys that a run sets from its labels."""
        return ()

    def check(self) -> None:
        """Raises UserError for values that cannot work."""


@dataclass(frozen=True, kw_only=True)
class DataConfig:
    name: str | None = None
    image: str | None = None
    pan: str | None = None
    labels: str | None = None
    test_labels: str | None = None
    label_field: str | None = None
    ignore: str | None = None
    classes: str | None = None
    background: bool = False
    scenes: str | None = None
    bands: tuple[str, ...] = ()
    nodata: str | None = None
    as_stored: bool = False
    reader: int = 2  # 1 repeats how earlier releases chose what is in a file, for the runs that they began


@dataclass(frozen=True, kw_only=True)
class SplitConfig:
    kind: Literal["random", "blocks", "groups", "auto"] = "random"
    train: float = 0.1
    val: float = 0.05
    block_size: int | None = None
    max_iou: float | None = None
    val_apart: bool = True
    exclude_shared: bool = True
    seed: int | None = None  # None follows the run's
    buffer: int | None = None  # None is as far as a patch reaches
    iou_patch: int | None = None  # None is the network's
    reserve_train: float | None = None  # the split is drawn for these sizes, and then thinned
    reserve_val: float | None = None
    reuse: str | None = None

    def check(self) -> None:
        share = "a fraction below 1 or a whole count per class"
        require(self.train > 0 and (self.train < 1 or self.train % 1 == 0), "split.train", self.train, share)
        require(self.val >= 0 and (self.val < 1 or self.val % 1 == 0), "split.val", self.val, f"0, {share}")
        require(0 <= (self.seed or 0) < 2**31, "split.seed", self.seed, "from 0 to 2147483647")
        require(self.iou_patch is None or self.iou_patch > 0, "split.iou_patch", self.iou_patch, "positive")
        require((self.buffer or 0) >= 0, "split.buffer", self.buffer, "0 or more")
        for key, own, most in (
            ("train", self.train, self.reserve_train),
            ("val", self.val, self.reserve_val),
        ):
            holds = most is None or (own <= most < 1) or (most % 1 == 0 == own % 1 and own <= most)
            rule = f"at least split.{key} ({own:g}), and like it a fraction or a whole count"
            require(holds, f"split.reserve_{key}", most, rule)
        require(
            self.block_size is None or self.block_size > 0, "split.block_size", self.block_size, "positive"
        )
        require(self.max_iou is None or 0 <= self.max_iou <= 1, "split.max_iou", self.max_iou, "from 0 to 1")


@dataclass(frozen=True, kw_only=True)
class FeaturesConfig:
    transform: Literal["paper", "mnf", "none"] = "paper"
    smoothing: int = 0
    sample: bool = False

    def check(self) -> None:
        require(0 <= self.smoothing <= 64, "features.smoothing", self.smoothing, "from 0 to 64")


@dataclass(frozen=True, kw_only=True)
class RefineConfig:
    head: bool = False
    smoothing: bool = False


@dataclass(frozen=True, kw_only=True)
class MapConfig:
    scored_pixels: int | None = (
        None  # of the largest scene whose scored map is whole, where a refit maps it too
    )


@dataclass(frozen=True, kw_only=True)
class TrainConfig:
    epochs: int = 20
    steps: int | None = None
    batch_size: int = 32
    learning_rate: float = 1e-3
    optimizer: Literal["adam", "adamw", "sgd"] | Callable[..., Any] = "adam"  # or a function of the rate
    momentum: float = 0.9
    weight_decay: float = 0.0
    clip_norm: float | None = None
    schedule: Literal["constant", "cosine", "plateau"] = "constant"
    warmup_steps: int = 0
    plateau_patience: int = 10
    plateau_factor: float = 0.1
    label_smoothing: float = 0.0
    augment: bool = False
    swap_context: float | None = 0.0  # None leaves it to the labels and the split
    swap_keep: int = 2
    balance: float | None = None
    refit: bool = False
    precision: Literal["float32", "bfloat16"] = "float32"
    full_precision: bool = False
    feed: Literal["auto", "resident", "streamed", "host"] = "auto"
    validate_every: int | None = None
    checkpoint_every: int = 200
    checkpoint_seconds: float | None = 600.0
    class_weights: str | None = None
    init: str | None = None
    cpu_bfloat16: bool = True
    keep: Literal["best", "last"] = "best"
    loss: Callable[..., Any] | None = None  # of logits and labels, in place of cross-entropy
    tensorboard: bool = False
    devices_per_run: int | None = 1  # of several runs; with None they take turns on all devices
    throughput: bool = False  # `override` carries it out, by changing other keys

    def check(self) -> None:
        each = self.devices_per_run
        require(each is None or each > 0, "train.devices_per_run", each, "positive, or none for all devices")
        positive = ("epochs", "steps", "batch_size", "learning_rate", "clip_norm", "plateau_patience")
        for key in (*positive, "plateau_factor", "validate_every", "checkpoint_every", "checkpoint_seconds"):
            value = getattr(self, key)
            require(value is None or value > 0, f"train.{key}", value, "positive")
        for key in ("weight_decay", "warmup_steps", "swap_keep"):
            require(getattr(self, key) >= 0, f"train.{key}", getattr(self, key), "0 or more")
        for key in ("swap_context", "balance"):
            value = getattr(self, key)
            require(value is None or 0 <= value <= 1, f"train.{key}", value, "from 0 to 1, or none")
        rule = "false with train.precision=bfloat16"
        require(not self.full_precision or self.precision == "float32", "train.full_precision", True, rule)
        for key in ("momentum", "label_smoothing", "plateau_factor"):
            require(0 <= getattr(self, key) < 1, f"train.{key}", getattr(self, key), "at least 0 and below 1")


@dataclass(frozen=True)
class Origin:
    """Where a config's values came from, which tells a user's choices from those that we may revise."""

    shipped: str | None = None  # the name of the shipped config that it began as
    values: Mapping[str, Any] = field(default_factory=dict)  # that config's own, by dotted key
    given: tuple[str, ...] = ()  # the keys that have been overridden since


@dataclass(frozen=True, kw_only=True)
class Config:
    model: NetworkOptions
    data: DataConfig = DataConfig()
    split: SplitConfig = SplitConfig()
    train: TrainConfig = TrainConfig()
    features: FeaturesConfig = FeaturesConfig()
    refine: RefineConfig = RefineConfig()
    map: MapConfig = MapConfig()
    seed: int = 0
    runs: int = 1
    origin: Origin = field(default_factory=Origin, compare=False, repr=False)  # set by load_config; not a key

    @property
    def split_seed(self) -> int:
        return self.seed if self.split.seed is None else self.split.seed

    def check(self) -> None:
        require(0 <= self.seed < 2**31, "seed", self.seed, "from 0 to 2147483647")
        require(self.runs > 0, "runs", self.runs, "positive")
        require((self.map.scored_pixels or 0) >= 0, "map.scored_pixels", self.map.scored_pixels, "0 or more")
        self.model.check()
        self.split.check()
        self.train.check()
        self.features.check()
        if self.model.task == "pair":  # their patches are stored in the files' own values
            require(
                not self.features.smoothing, "features.smoothing", self.features.smoothing, "0 for a pair"
            )
        if self.train.schedule == "plateau":
            require(self.split.val > 0, "split.val", self.split.val, "above 0 for train.schedule=plateau")
        if getattr(self.model, "dense_loss", False):
            swapped = self.train.swap_context
            require(not swapped, "train.swap_context", swapped, "0 or none with model.dense_loss")
        if self.model.task == "dense" and getattr(self.model, "weights", None):
            rule = "paper, with features.smoothing=0: model.weights needs the bands themselves"
            require(
                self.features == FeaturesConfig(sample=self.features.sample),
                "features.transform",
                self.features.transform,
                rule,
            )
        if self.data.scenes is not None:
            for key in ("image", "labels", "pan", "test_labels"):
                value = getattr(self.data, key)
                require(value is None, f"data.{key}", value, "none beside data.scenes, which lists the files")
        elif self.data.name is None and self.data.image is None:
            raise UserError("No data is set. Give --config.data.image=PATH, or --config.data.name=NAME.")
