// Sums over square crops of one map (depth, rows, cols, channels), read where they lie. Any corners give the
// right result, and the speed comes from neighbouring crops sharing each row while it is in the cache.
#include <algorithm>
#include <numeric>
#include <vector>

#include "runtime.h"

namespace msrs {
namespace {

constexpr int kGroup = 4;  // rows of a register tile

struct Crops {
  const Array& map;
  const int32_t* corners;
  Index count, side;

  Crops(const Call& call, Index side)
      : map(call.in[0]),
        corners(reinterpret_cast<const int32_t*>(call.in[1].data)),
        count(call.in[1].shape[0]),
        side(side) {}

  // As in dynamic_slice, a crop that would overhang is moved inside.
  Index top(Index crop) const { return clamp(corners[2 * crop], 0, map.shape[1] - side); }
  Index left(Index crop) const { return clamp(corners[2 * crop + 1], 0, map.shape[2] - side); }
  const float* at(Index depth, Index row, Index col) const {
    return map.data + ((depth * map.shape[1] + row) * map.shape[2] + col) * map.channels;
  }
};

struct Extent {
  Index from = INT64_MAX, to = 0;
  void cover(Index start, Index stop) { from = least(from, start), to = most(to, stop); }
  Index size() const { return most(to - from, 0); }
};

// From (cols, channels) to (channels, stride), where the stride is at least `cols` rounded up to a vector.
void turn(const float* from, Index cols, Index channels, Index stride, float* to) {
  for (Index col = 0; col < cols; col += W)
    for (Index c = 0; c < channels; c += W) {
      Vec block[W];
      UNROLL for (int i = 0; i < W; ++i)
        block[i] = load(from + least(col + i, cols - 1) * channels + c);
      transpose(block);
      UNROLL for (int i = 0; i < W; ++i)
        store(to + (c + i) * stride + col, block[i]);
    }
}

// One row of one result, and the weights that make it.
struct Line {
  const float* weights;
  float* result;
};

template <int N>
void project_lines(const Line* lines, const float* turned, Index channels, Index stride, Index first,
                   Index side) {
  Index cols[N];  // the last vector overlaps the one before it
  UNROLL for (int j = 0; j < N; ++j)
    cols[j] = clamp(side - W, 0, first + j * W);
  Vec sum[kGroup][N] = {};
  for (Index c = 0; c < channels; ++c) {
    Vec values[N];
    UNROLL for (int j = 0; j < N; ++j)
      values[j] = in_register(load(turned + c * stride + cols[j]));
    UNROLL for (int i = 0; i < kGroup; ++i) {
      UNROLL for (int j = 0; j < N; ++j)
        sum[i][j] += lines[i].weights[c] * values[j];
    }
  }
  UNROLL for (int i = 0; i < kGroup; ++i) {
    UNROLL for (int j = 0; j < N; ++j)
      store_first(lines[i].result + cols[j], sum[i][j], side);
  }
}

// Adds `cols` pixels, times weights (cols, kGroup), to N vectors of each row of sums (kGroup, channels).
template <int N>
void pool_row(const float* pixels, const float* weights, Index cols, Index channels, float* sums) {
  Vec sum[kGroup][N] = {};
  for (Index col = 0; col < cols; ++col) {
    Vec values[N];
    UNROLL for (int j = 0; j < N; ++j)
      values[j] = in_register(load(pixels + col * channels + j * W));
    UNROLL for (int i = 0; i < kGroup; ++i) {
      UNROLL for (int j = 0; j < N; ++j)
        sum[i][j] += weights[col * kGroup + i] * values[j];
    }
  }
  UNROLL for (int i = 0; i < kGroup; ++i) {
    UNROLL for (int j = 0; j < N; ++j) {
      float* to = sums + i * channels + j * W;
      store(to, load(to) + sum[i][j]);
    }
  }
}

// Calls body(N, first) to cover `size` floats with N vectors at a time.
template <class Body>
INLINE void over_vectors(Index size, Body body) {
  Index first = 0;
  for (; size - first > 2 * W; first += 3 * W) body(std::integral_constant<int, 3>(), first);
  if (size - first > W) return body(std::integral_constant<int, 2>(), first);
  if (size > first) body(std::integral_constant<int, 1>(), first);
}

}  // namespace

// (map, corners, weights (crops, depth, n, channels)) -> (crops, depth, n, side, side)
void crops_project(const Call& call) {
  constexpr Index kStrip = 8;
  const Array &weights = call.in[2], &result = call.out[0];
  const Index depths = result.shape[1], n = result.shape[2], side = result.channels, channels = weights.channels;
  const Crops crops(call, side);
  Extent rows, cols;
  for (Index i = 0; i < crops.count; ++i)
    rows.cover(crops.top(i), crops.top(i) + side), cols.cover(crops.left(i), crops.left(i) + side);
  std::vector<Index> order(crops.count);
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(), [&](Index a, Index b) { return crops.left(a) < crops.left(b); });

  const Index strips = ceil_div(rows.size(), kStrip), stride = round_up(cols.size(), W);
  call.threads.run(depths * strips, 0.5 * result.size * channels / W, [&](Index task) {
    const Index depth = task / strips, first = rows.from + task % strips * kStrip;
    float* turned = scratch(0, channels * stride + W);
    store(turned + channels * stride, Vec{});  // a ragged vector reads past the end, into lanes never stored
    std::vector<Line> lines;
    for (Index row = first; row < least(first + kStrip, rows.to); ++row) {
      turn(crops.at(depth, row, cols.from), cols.size(), channels, stride, turned);
      for (Index i = 0; i < crops.count; lines.clear()) {
        const Index left = crops.left(order[i]);
        for (; i < crops.count && crops.left(order[i]) == left; ++i) {
          const Index within = row - crops.top(order[i]), start = (order[i] * depths + depth) * n;
          for (Index k = start; within >= 0 && within < side && k < start + n; ++k)
            lines.push_back({weights.data + k * channels, result.data + (k * side + within) * side});
        }
        while (lines.size() % kGroup) lines.push_back(lines.back());
        for (size_t at = 0; at < lines.size(); at += kGroup)
          over_vectors(side, [&](auto width, Index col) {
            project_lines<width()>(&lines[at], turned + left - cols.from, channels, stride, col, side);
          });
      }
    }
  });
}

// (map, corners, weights (crops, n, side, side)) -> (crops, depth, n, channels). For each of the n, the spec
// bounds the weights that are not zero: top, bottom, left and right.
void crops_pool(const Call& call) {
  const Array &weights = call.in[2], &result = call.out[0];
  const Index depths = result.shape[1], n = result.shape[2], side = weights.channels, channels = result.channels;
  const Crops crops(call, side);
  const Index groups = ceil_div(crops.count, kGroup);
  call.threads.run(depths * groups, 0.5 * crops.count * depths * side * side * channels / W, [&](Index task) {
    const Index depth = task / groups, first = task % groups * kGroup, count = least(kGroup, crops.count - first);
    float *sums = scratch(0, kGroup * channels), *placed = scratch(1, kGroup * crops.map.shape[2]);
    for (Index k = 0; k < n; ++k) {
      const int64_t* bounds = call.spec + 4 * k;
      Extent rows, cols;
      for (Index i = first; i < first + count; ++i) {
        rows.cover(crops.top(i) + bounds[0], crops.top(i) + bounds[1]);
        cols.cover(crops.left(i) + bounds[2], crops.left(i) + bounds[3]);
      }
      std::memset(sums, 0, 4 * kGroup * channels);
      for (Index row = rows.from; row < rows.to; ++row) {
        std::memset(placed, 0, 4 * kGroup * cols.size());
        for (Index i = 0; i < count; ++i) {
          const Index within = row - crops.top(first + i), shift = crops.left(first + i) - cols.from;
          if (within < bounds[0] || within >= bounds[1]) continue;
          const float* from = weights.data + (((first + i) * n + k) * side + within) * side;
          for (Index col = bounds[2]; col < bounds[3]; ++col) placed[(shift + col) * kGroup + i] = from[col];
        }
        over_vectors(channels, [&](auto width, Index c) {
          pool_row<width()>(crops.at(depth, row, cols.from) + c, placed, cols.size(), channels, sums + c);
        });
      }
      for (Index i = 0; i < count; ++i)
        std::memcpy(result.data + (((first + i) * depths + depth) * n + k) * channels, sums + i * channels,
                    4 * channels);
    }
  });
}

}  // namespace msrs
