// Sums over square crops of one map (depth, rows, cols, channels), read where they lie. Any corners give the
// right result, and the speed comes from neighbouring crops sharing each row while it is in the cache.
#include <algorithm>
#include <map>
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

// Brings floats that will be needed next into the cache, a few lines at a time.
struct Ahead {
  const float *at, *end;
  Ahead(const float* from, Index size) : at(from), end(from + size) {}
  void fetch(Index lines) {
    for (; lines-- && at < end; at += 16) __builtin_prefetch(at, 0, 2);
  }
};

// From N * W pixels to (channels, N * W).
template <int N>
void turn(const float* const* pixels, Index channels, float* to) {
  for (int j = 0; j < N; ++j)
    for (Index c = 0; c < channels; c += W) {
      Vec block[W];
      UNROLL for (int i = 0; i < W; ++i)
        block[i] = load(pixels[j * W + i] + c);
      transpose(block);
      UNROLL for (int i = 0; i < W; ++i)
        store(to + ((c + i) * N + j) * W, block[i]);
    }
}

// One plane of the result, the weights that make it, and the place in it of the first turned pixel.
struct Line {
  const float* weights;
  float* plane;
  Index at;
};

template <int N>
NOINLINE void project_lines(const Line* lines, const float* turned, Index channels, Index area) {
  UNROLL for (int i = 0; i < kGroup; ++i)
    __builtin_prefetch(lines[i].plane + clamp(lines[i].at + N * W, 0, area), 1);
  Vec sum[kGroup][N] = {};
  _Pragma("GCC unroll 4") for (Index c = 0; c < channels; ++c) {
    Vec values[N];
    UNROLL for (int j = 0; j < N; ++j)
      values[j] = in_register(load(turned + (c * N + j) * W));
    UNROLL for (int i = 0; i < kGroup; ++i) {
      UNROLL for (int j = 0; j < N; ++j)
        add_product(sum[i][j], broadcast(lines[i].weights[c]), values[j]);
    }
  }
  UNROLL for (int i = 0; i < kGroup; ++i) {
    const Index at = lines[i].at;
    float row[N * W];
    const bool inside = at >= 0 && at + N * W <= area;
    float* to = inside ? lines[i].plane + at : row;
    UNROLL for (int j = 0; j < N; ++j)
      store(to + j * W, sum[i][j]);
    if (!inside) std::copy(row + most(-at, 0), row + least(area - at, N * W), lines[i].plane + most(at, 0));
  }
}

// Adds `count` pixels, which lie `stride` apart, each times its weight, to N vectors of sums.
template <int N>
INLINE void add_weighted(const float* pixels, Index stride, const float* weights, Index count, float* sums) {
  Vec sum[N];
  UNROLL for (int j = 0; j < N; ++j)
    sum[j] = load(sums + j * W);
  for (Index i = 0; i < count; ++i, pixels += stride) {
    UNROLL for (int j = 0; j < N; ++j)
      sum[j] += weights[i] * load(pixels + j * W);
  }
  UNROLL for (int j = 0; j < N; ++j)
    store(sums + j * W, sum[j]);
}

// The same for `size` floats. MSFL's 112 channels are 7, 14 or 28 vectors.
INLINE void add_weighted(const float* pixels, Index stride, const float* weights, Index count, float* sums,
                         Index size) {
  constexpr int kWide = W == 16 ? 7 : 14;
  Index c = 0;
  for (; c + kWide * W <= size; c += kWide * W) add_weighted<kWide>(pixels + c, stride, weights, count, sums + c);
  for (; c < size; c += W) add_weighted<1>(pixels + c, stride, weights, count, sums + c);
}

}  // namespace

// (map, corners, weights (crops, depth, n, channels)) -> (crops, depth, n, side, side). Crops with one left edge
// share a band of the map. Its pixels, row after row, fill the lanes, so a row's length wastes none.
void crops_project(const Call& call) {
  constexpr Index kPanel = 3 * W, kStrip = 16 * kPanel;  // pixels of a register tile, and of a task
  const Array &weights = call.in[2], &result = call.out[0];
  const Index depths = result.shape[1], n = result.shape[2], side = result.channels, channels = weights.channels;
  const Crops crops(call, side);
  Extent rows, cols;
  std::map<Index, std::vector<Index>> bands;
  for (Index i = 0; i < crops.count; ++i) {
    rows.cover(crops.top(i), crops.top(i) + side), cols.cover(crops.left(i), crops.left(i) + side);
    bands[crops.left(i)].push_back(i);
  }
  const Index area = side * side, length = rows.size() * side, strips = ceil_div(length, kStrip);
  call.threads.run(depths * strips, 0.5 * result.size * channels / W, [&](Index task) {
    const Index depth = task / strips, start = task % strips * kStrip;
    float* turned = scratch(0, channels * kPanel);
    std::vector<Line> lines;
    for (Index first = start; first < least(start + kStrip, length); first += kPanel) {
      const float* pixels[kPanel];
      const Index size = length - first > W ? kPanel : W, row = rows.from + first / side;
      Ahead next(crops.at(depth, least(row + 2, rows.to - 1), cols.from), cols.size() * channels);
      for (Index i = 0, down = row, across = first % side; i < size; ++i) {
        pixels[i] = crops.at(depth, least(down, rows.to - 1), across);
        if (++across == side) across = 0, ++down;
      }
      Index moved = 0;
      for (const auto& [left, members] : bands) {
        for (Index i = 0; i < size; ++i) pixels[i] += (left - moved) * channels;
        moved = left;
        lines.clear();
        for (Index crop : members) {
          const Index at = first - (crops.top(crop) - rows.from) * side, plane = (crop * depths + depth) * n;
          for (Index k = plane; at > -size && at < area && k < plane + n; ++k)
            lines.push_back({weights.data + k * channels, result.data + k * area, at});
        }
        while (lines.size() % kGroup) lines.push_back(lines.back());
        (size == W ? turn<1> : turn<3>)(pixels, channels, turned);
        for (size_t at = 0; at < lines.size(); at += kGroup) {
          next.fetch(24);
          (size == W ? project_lines<1> : project_lines<3>)(&lines[at], turned, channels, area);
        }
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
  constexpr Index kShare = 32;  // crops in a task
  const Index groups = ceil_div(crops.count, kShare), size = n * channels;
  call.threads.run(depths * groups, 0.5 * crops.count * depths * side * side * channels / W, [&](Index task) {
    const Index depth = task / groups, first = task % groups * kShare, count = least(kShare, crops.count - first);
    float* sums = scratch(0, count * size);
    std::memset(sums, 0, 4 * count * size);
    Index tops[kShare], lefts[kShare];
    Extent rows, cols;
    for (Index i = 0; i < count; ++i) {
      tops[i] = crops.top(first + i), lefts[i] = crops.left(first + i);
      rows.cover(tops[i], tops[i] + side), cols.cover(lefts[i], lefts[i] + side);
    }
    for (Index row = rows.from; row < rows.to; ++row) {
      Ahead next(crops.at(depth, least(row + 1, rows.to - 1), cols.from), cols.size() * channels);
      for (Index k = 0; k < n; ++k) {
        const int64_t* bounds = call.spec + 4 * k;
        for (Index i = 0; i < count; ++i) {
          const Index within = row - tops[i];
          if (within < bounds[0] || within >= bounds[1]) continue;
          const float* from = weights.data + (((first + i) * n + k) * side + within) * side + bounds[2];
          next.fetch((bounds[3] - bounds[2] + 2) / 3 + 2);
          __builtin_prefetch(from + side);
          add_weighted(crops.at(depth, row, lefts[i] + bounds[2]), channels, from, bounds[3] - bounds[2],
                       sums + i * size + k * channels, channels);
        }
      }
    }
    for (Index i = 0; i < count; ++i)
      std::memcpy(result.data + ((first + i) * depths + depth) * size, sums + i * size, 4 * size);
  });
}

// (map, corners, along (side)) -> (crops, depth, channels). Crops with one top share their sums down the columns.
void crops_mean(const Call& call) {
  const Array &along = call.in[2], &result = call.out[0];
  const Index depths = result.shape[1], side = along.size, channels = result.channels;
  const Crops crops(call, side);
  Extent cols;
  std::vector<Index> tops;
  for (Index i = 0; i < crops.count; ++i) {
    cols.cover(crops.left(i), crops.left(i) + side);
    if (!std::count(tops.begin(), tops.end(), crops.top(i))) tops.push_back(crops.top(i));
  }
  const Index width = cols.size() * channels, stride = crops.map.shape[2] * channels;
  call.threads.run(depths, double(depths) * tops.size() * side * width / W, [&](Index depth) {
    float* down = scratch(0, tops.size() * width);
    std::memset(down, 0, 4 * tops.size() * width);
    for (Index col = 0; col < cols.size(); ++col)
      for (size_t i = 0; i < tops.size(); ++i)
        add_weighted(crops.at(depth, tops[i], cols.from + col), stride, along.data, side,
                     down + i * width + col * channels, channels);
    for (Index i = 0; i < crops.count; ++i) {
      const Index line = std::find(tops.begin(), tops.end(), crops.top(i)) - tops.begin();
      float* to = result.data + (i * depths + depth) * channels;
      std::memset(to, 0, 4 * channels);
      add_weighted(down + line * width + (crops.left(i) - cols.from) * channels, channels, along.data, side, to,
                   channels);
    }
  });
}

}  // namespace msrs
