// Winograd convolution over two axes. Taps of the remaining one (depth) join the channel product.
// Tiles go through in blocks, so that what is transformed is multiplied while it is still in the cache.
#include "tiling.h"
#include "transforms.h"

namespace msrs {
namespace {

// In each of some runs of `size` floats, `stride` apart, pairs the first `half` with those that follow.
void pair_in_place(float* data, Index runs, Index stride, Index size, Index half) {
  for (; runs; --runs, data += stride)
    for (Index at = 0; at < half; at += W)
      store(data + at, paired(load(data + at), half + at < size ? load(data + half + at) : Vec{}));
}

template <class F, bool Pairs = false>
void transform_input(const Tiling& t, const Source& x, Index block, float* result) {
  const Index stride = t.point_stride, channels = t.channels, pad = t.deep.pad;
  const Index from = most(-pad, 0), to = least(t.deep.in, t.depth + t.deep.taps - 1 - pad);
  for (Index tile = 0; tile < t.tiles_in(block); ++tile) {
    x.over_depths<F::size>(block * t.block + tile, from, to, [&](Index depth, auto& pixels, Index shift) {
      float* slot = result + tile * t.tile_stride + (depth + pad) * channels;
      for (Index c = 0; c < channels; c += W) {
        transform<F::input>([&](int i, int j) { return load(pixels[i][j] + shift + c); },
                            [&](int i, int j, Vec v) {
                              float* point = slot + (i * F::size + j) * stride;
                              Pairs ? store_pairs(point + c / 2, v) : store(point + c, v);
                            });
      }
    });
  }
}

// One panel of the kernel, as (point, depth tap, input channel, width).
template <class F>
void transform_kernel(const Tiling& t, const float* kernel, Index first, Index width, float* result) {
  const Index size = t.p.ci * width, stride = staggered(t.deep.taps * size), next = t.tiled_tap_rows * width;
  float* panel = scratch(3, t.p.rows() * width);
  pack_panel(t.p, kernel, first, width, panel);
  for (Index tap = 0; tap < t.deep.taps; ++tap, panel += t.deep_tap_rows * width, result += size)
    for (Index at = 0; at < size; at += W) {
      transform<F::kernel>([&](int i, int j) { return load(panel + (i * F::taps + j) * next + at); },
                           [&](int i, int j, Vec v) { store(result + (i * F::size + j) * stride + at, v); });
    }
}

// The way back, for a gradient.
template <class F>
void transform_kernel_grad(const Tiling& t, const float* sums, Index width, float* panel) {
  const Index size = t.p.ci * width, stride = staggered(t.deep.taps * size), next = t.tiled_tap_rows * width;
  for (Index tap = 0; tap < t.deep.taps; ++tap, panel += t.deep_tap_rows * width, sums += size)
    for (Index at = 0; at < size; at += W) {
      transform<F::kernel_grad>(
          [&](int i, int j) { return load(sums + (i * F::size + j) * stride + at); },
          [&](int i, int j, Vec v) { store(panel + (i * F::taps + j) * next + at, v); });
    }
}

// Turns products (tile, depth, point, width) into one panel of the output.
template <class F>
void transform_output(const Tiling& t, const Operands& o, Index block, const float* products, Index first,
                      Index width) {
  const Index columns = least(width, t.p.co - first);
  const bool rectify = o.relu;
  for (Index tile = 0; tile < t.tiles_in(block); ++tile) {
    Index offsets[F::tile][F::tile];
    t.cover(block * t.block + tile, t.out, offsets);
    for (Index depth = 0; depth < t.depth; ++depth)
      for (Index c = 0; c < columns; c += W) {
        const float* from = products + (tile * t.depth + depth) * F::points * width + c;
        float* to = o.y + depth * t.out.depth_stride + first + c;
        const Vec bias = load(o.bias + first + c);
        transform<F::output>([&](int i, int j) { return load(from + (i * F::size + j) * width); },
                             [&](int i, int j, Vec v) {
                               if (offsets[i][j] < 0) return;
                               v += bias;
                               store_first(to + offsets[i][j], rectify ? relu(v) : v, columns - c);
                             });
      }
  }
}

// Steps over (depth tap, the first `used` input channels).
std::vector<Step> channel_steps(const Tiling& t, Index width, Index used) {
  std::vector<Step> steps(t.deep.taps * used);
  for (Index i = 0; i < Index(steps.size()); ++i)
    steps[i] = {int32_t(i / used * t.channels + i % used), int32_t((i / used * t.p.ci + i % used) * width)};
  return steps;
}

// How a product goes through the input channels. They are one run unless they leave gaps between depths,
// and in a wide layer the next point's operands have left the near caches.
enum Walk { kSteps, kRun, kWideRun };

template <int N, Walk How, bool Pairs>
void forward_products(const Tiling& t, Index points, Index tiles, const Step* steps, const float* input,
                      const float* kernel, float* products, Lookahead& ahead) {
  constexpr int M = tile_rows(N);
  const Axis& deep = t.deep;
  const Index ci = t.p.ci, kernel_stride = staggered(deep.taps * ci * N * W), next = t.depth * points * N;
  const Index tile_stride = t.tile_stride, point_stride = t.point_stride, used = Pairs ? ci / 2 : ci;
  for (Index point = 0; point < points; ++point, input += point_stride, kernel += kernel_stride)
    for (Index depth = 0; depth < t.depth; ++depth) {
      // A register tile lies at one depth, so that it can skip the depth taps that fall on padding.
      const Index from = clamp(deep.pad - depth, 0, deep.taps) * used,
                  to = most(least(deep.in + deep.pad - depth, deep.taps) * used, from);
      const float *row = input + depth * t.channels + (How >= kRun ? from : 0), *next_kernel = kernel + kernel_stride;
      Vec* out = vectors(products) + (depth * points + point) * N;
      // A block has room for whole register tiles. What the spare rows give is never read.
      for (Index tile = 0; tile < tiles; tile += M, next_kernel += kFetched * used) {
        ahead.fetch();
        const float* rows[M];
        UNROLL for (int i = 0; i < M; ++i, row += tile_stride)
          rows[i] = row;
        Vec sum[M][N];
        if constexpr (How >= kRun) {
          const float* soon[] = {next_kernel, rows[0] + point_stride};
          multiply_run<How == kWideRun, Pairs>(rows, vectors(kernel) + from * N, to - from, soon, sum);
        } else {
          multiply_as<Pairs>(rows, vectors(kernel), steps + from, steps + to, sum);
        }
        UNROLL for (int i = 0; i < M; ++i, out += next) {
          UNROLL for (int j = 0; j < N; ++j)
            out[j] = sum[i][j];
        }
      }
    }
}

template <class F>
void forward(const Problem& p, const Operands& o, Folding fold) {
  Tiling t(p, fold);
  const int n = tile_columns(ceil_div(p.co, W));
  const Index width = n * W, panels = ceil_div(p.co, width);
  const Index panel_size = F::points * staggered(t.deep.taps * p.ci * width);
  // A kernel too large for the cache is fetched again for each block, so it wants more tiles in one.
  // AVX-512's panels are wide, and fill the cache with fewer.
  const Index few = W < 16 ? 24 : 16, many = W < 16 ? 48 : 24;
  t.set_block(ceil_div(panels * panel_size > (1 << 16) ? many : few, t.depth), tile_rows(n));
  const Index block_size = F::points * t.point_stride;
  const Source x(t, t.in, o.x);
  const auto steps = channel_steps(t, width, o.pairs ? p.ci / 2 : p.ci);
  // In bfloat16, neighbouring input channels are paired.
  auto read_input = [&](Index block, float* input) {
    o.pairs ? transform_input<F, true>(t, x, block, input) : transform_input<F>(t, x, block, input);
  };
  auto read_kernel = [&](Index panel, float* kernel) {
    transform_kernel<F>(t, o.kernel, panel * width, width, kernel);
    for (Index point = 0; o.pairs && point < F::points; ++point, kernel += panel_size / F::points)
      for (Index tap = 0; tap < t.deep.taps; ++tap) pair_rows(kernel + tap * p.ci * width, p.ci, width);
  };
  const bool gaps = t.deep.taps > 1 && (o.pairs || p.ci != t.channels), wide = p.ci >= (W < 16 ? 96 : 32);
  auto finish = [&](Index block, Index panel, const float* input, const float* kernel, Lookahead& ahead) {
    float* products = scratch(1, t.block * t.depth * F::points * width);
    with_columns(n, [&](auto columns) {
      constexpr int N = columns();
      const auto apply = o.pairs ? (gaps ? forward_products<N, kSteps, true> : forward_products<N, kWideRun, true>)
                         : gaps  ? forward_products<N, kSteps, false>
                         : wide  ? forward_products<N, kWideRun, false>
                                 : forward_products<N, kRun, false>;
      apply(t, F::points, t.tiles_in(block), steps.data(), input, kernel, products, ahead);
    });
    transform_output<F>(t, o, block, products, panel * width, width);
  };

  // The smaller of the input and the kernel is transformed whole, and the other a piece at a time.
  if (t.blocks * block_size < panels * panel_size && panels >= least(t.blocks, o.threads.count())) {
    Buffer input(t.blocks * block_size);
    o.threads.run(t.blocks, t.blocks * block_size,
                  [&](Index block) { read_input(block, input.data() + block * block_size); });
    o.threads.run(panels, o.work, [&](Index panel) {
      float* kernel = scratch(0, panel_size);
      read_kernel(panel, kernel);
      Lookahead nothing;
      for (Index block = 0; block < t.blocks; ++block)
        finish(block, panel, input.data() + block * block_size, kernel, nothing);
    });
    return;
  }
  Buffer kernel(panels * panel_size);
  o.threads.run(panels, panels * panel_size,
                [&](Index panel) { read_kernel(panel, kernel.data() + panel * panel_size); });
  // A task takes neighbouring blocks, which share input rows.
  const Index each = clamp(t.blocks / (16 * o.threads.count()), 1, 16);
  o.threads.run(ceil_div(t.blocks, each), o.work, [&](Index task) {
    float* input = scratch(0, block_size);
    for (Index block = task * each; block < least(t.blocks, (task + 1) * each); ++block) {
      read_input(block, input);
      Lookahead ahead;
      ahead.add<F::tile>(t, block, t.out, 0, o.y);
      ahead.add<F::tile>(t, block + 1, t.in, F::taps - 1, o.x);
      ahead.spread_over(panels * F::points * t.depth * t.block / tile_rows(n));
      for (Index panel = 0; panel < panels; ++panel)
        finish(block, panel, input, kernel.data() + panel * panel_size, ahead);
    }
  });
}

// One panel of the output's gradient, as (point, tile and depth, width).
template <class F>
void transform_output_grad(const Tiling& t, const Source& dy, Index block, Index first, Index width,
                           float* result) {
  const Index stride = staggered(t.block * t.depth * width);
  for (Index tile = 0; tile < t.tiles_in(block); ++tile) {
    dy.over_depths<F::tile>(block * t.block + tile, 0, t.depth, [&](Index depth, auto& pixels, Index shift) {
      float* row = result + (tile * t.depth + depth) * width;
      for (Index c = 0; c < width; c += W) {
        transform<F::output_grad>(
            [&](int i, int j) { return load(pixels[i][j] + shift + first + c); },
            [&](int i, int j, Vec v) { store(row + (i * F::size + j) * stride + c, v); });
      }
    });
  }
}

// Adds one block's part to (point, depth tap and input channel, width), or starts it.
template <int N, bool Pairs>
void kernel_grad_products(const Tiling& t, Index points, const std::vector<Step>& taps, const Step* steps,
                          Index count, const float* input, const float* dy, bool start, float* sums,
                          Lookahead& ahead) {
  constexpr int M = tile_rows(N);
  const Index total = taps.size(), dy_stride = staggered(t.block * t.depth * N * W),
              stride = staggered(total * N * W);
  const Index share = t.point_stride > 4096 ? round_up(t.point_stride / ceil_div(total, M), 16) : 0;
  for (Index point = 0; point < points; ++point, input += t.point_stride, dy += dy_stride, sums += stride)
    for (Index at = 0; at < total; at += M) {
      Vec* to = vectors(sums) + at * N;
      ahead.fetch();
      // The product reads down columns, which the hardware does not foresee: fetch the next point's input.
      for (Index i = at / M * share; i < (at / M + 1) * share; i += 16)
        __builtin_prefetch(input + t.point_stride + i, 0, 2);
      UNROLL for (int i = 0; i < M * N * W; i += 16)
        __builtin_prefetch(sums + at * N * W + i, 1);
      Vec sum[M][N];
      multiply_taps<Pairs>(input, &taps[at], total - at, vectors(dy), steps, steps + count, sum);
      UNROLL for (int i = 0; i < M; ++i) {
        if (at + i >= total) break;
        UNROLL for (int j = 0; j < N; ++j)
          to[i * N + j] = start ? sum[i][j] : to[i * N + j] + sum[i][j];
      }
    }
}

template <class F>
void kernel_grad(const Problem& p, const Operands& o, Folding fold) {
  Tiling t(p, fold);
  const int n = tile_columns(ceil_div(p.co, W));
  const Axis& deep = t.deep;
  const Index width = n * W, panels = ceil_div(p.co, width);
  const Index panel_size = F::points * staggered(deep.taps * p.ci * width);
  t.set_block(ceil_div(panels * panel_size > (1 << 16) ? 48 : 32, t.depth), 1);
  const Index block_size = F::points * t.point_stride;
  const Source x(t, t.in, o.x), dy(t, t.out, o.y);
  const auto taps = channel_steps(t, width, p.ci);
  std::vector<Step> steps(t.block * t.depth);
  for (Index i = 0; i < Index(steps.size()); ++i)
    steps[i] = {int32_t(i / t.depth * t.tile_stride + i % t.depth * t.channels), int32_t(i * width)};
  // In bfloat16, each tile of a block's first half is paired with one of the second.
  auto used = [&](Index block) { return ceil_div(t.tiles_in(block), o.pairs ? 2 : 1); };
  auto pair_tiles = [&](Index block, float* data, Index point_stride, Index tile_stride) {
    if (o.pairs)
      pair_in_place(data, F::points, point_stride, t.tiles_in(block) * tile_stride, used(block) * tile_stride);
  };
  auto read_input = [&](Index block, float* input) {
    if (deep.pad > 0 || t.depth + deep.taps - 1 - deep.pad > deep.in) std::memset(input, 0, 4 * block_size);
    transform_input<F>(t, x, block, input);
    pair_tiles(block, input, t.point_stride, t.tile_stride);
  };

  // With few tiles and many channels, the input is transformed whole and each task takes one panel.
  const bool whole = t.tiles * t.depth <= 4 * p.co && panels >= 4;
  const Index slices = whole ? 1 : slice_count(least(t.blocks, t.tiles * t.depth / 512));
  const Index each =
      whole ? 1 : clamp((1 << 20) / panel_size, 1, ceil_div(panels, ceil_div(o.threads.count(), slices)));
  const Index groups = ceil_div(panels, each);
  Buffer inputs(whole ? t.blocks * block_size : 0);
  if (whole) {
    o.threads.run(t.blocks, t.blocks * block_size,
                  [&](Index block) { read_input(block, inputs.data() + block * block_size); });
  }
  Slices result(p, o.kernel, slices);
  o.threads.run(slices * groups, o.work, [&](Index task) {
    const Index slice = task / groups, from = task % groups * each, to = least(panels, from + each);
    const Index begin = t.blocks * slice / slices, end = t.blocks * (slice + 1) / slices;
    float* grads = scratch(1, F::points * staggered(t.block * t.depth * width));
    float* sums = scratch(2, each * panel_size);
    for (Index block = begin; block < end; ++block) {
      float* input = whole ? inputs.data() + block * block_size : scratch(0, block_size);
      Lookahead ahead;
      if (!whole) {
        read_input(block, input);
        ahead.add<F::tile>(t, block + 1, t.in, F::taps - 1, o.x);
        ahead.add<F::tile>(t, block + 1, t.out, 0, o.y);
        ahead.spread_over((to - from) * F::points * ceil_div(taps.size(), tile_rows(n)));
      }
      for (Index panel = from; panel < to; ++panel) {
        transform_output_grad<F>(t, dy, block, panel * width, width, grads);
        pair_tiles(block, grads, staggered(t.block * t.depth * width), t.depth * width);
        with_columns(n, [&](auto columns) {
          const auto apply =
              o.pairs ? kernel_grad_products<columns(), true> : kernel_grad_products<columns(), false>;
          apply(t, F::points, taps, steps.data(), used(block) * t.depth, input, grads, block == begin,
                sums + (panel - from) * panel_size, ahead);
        });
      }
    }
    float* grad = scratch(3, p.rows() * width);
    for (Index panel = from; panel < to; ++panel, sums += panel_size) {
      transform_kernel_grad<F>(t, sums, width, grad);
      result.put(slice, panel * width, width, grad);
    }
  });
  result.add_up(o.threads);
}

template <class Body>
void with_transforms(const Problem& p, Folding fold, Body body) {
  if (p.axis[1].taps == 5) return body(Winograd<2, 5>());
  return fold.tile == 4 ? body(Winograd<4, 3>()) : body(Winograd<2, 3>());
}

}  // namespace

void winograd_forward(const Problem& p, const Operands& o, Folding fold) {
  with_transforms(p, fold, [&](auto f) { forward<decltype(f)>(p, o, fold); });
}

void winograd_kernel_grad(const Problem& p, const Operands& o, Folding fold) {
  with_transforms(p, fold, [&](auto f) { kernel_grad<decltype(f)>(p, o, fold); });
}

}  // namespace msrs
