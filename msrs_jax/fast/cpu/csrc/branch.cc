// One of HFSE's branches B3 to B5, from its 1x1 layer's results to its cells' means. Each lane of a vector is
// a sample, and the map goes through a row at a time, so nothing of its size is ever written.
#include <vector>

#include "runtime.h"

namespace msrs {
namespace {

constexpr int kChannels = 2;
constexpr int kCols = 6;  // of the convolution's register tile
constexpr int kPixel = kChannels * W;

INLINE Vec sigmoid(Vec x) {
  const Vec limit = Vec{} + 80.f;
  x = x > limit ? -limit : x < -limit ? limit : -x;
  const Vec shifted = x * 1.442695041f + 12582912.f, whole = shifted - 12582912.f;  // rounds to an integer
  const Vec rest = x - whole * 0.693359375f + whole * 2.12194440e-4f;
  Vec series = rest * (1.f / 720) + 1.f / 120;
  UNROLL for (float term : {1.f / 24, 1.f / 6, 1.f / 2, 1.f, 1.f})
    series = series * rest + term;
  return 1.f / (1.f + series * Vec((Words(shifted) << 23) + 0x3F800000));
}

// Where a position falls between two of a shorter or longer axis, with the ends aligned.
struct Between {
  Index low, high;
  float share;  // of `high`

  Between(Index position, Index source, Index target) {
    const Index steps = most(target - 1, 1), scaled = position * (source - 1);
    low = scaled / steps, high = low + (scaled % steps > 0), share = float(scaled % steps) / steps;
  }
};

// A row of one square plane of each of W samples, as a vector for each column. `plane` is the first sample's,
// and the others follow every `stride` planes. A ragged vector reads on, into columns that are never used.
NOINLINE void gather_row(const Array& from, Index plane, Index stride, Index samples, Between row, float* to) {
  const Index side = from.channels, step = stride * side * side, below = (row.high - row.low) * side;
  const float *start = from.data + (plane * side + row.low) * side, *end = from.data + from.size;
  const bool whole = samples == W && end - start >= (W - 1) * step + below + side + W;
  for (Index col = 0; col < side; col += W) {
    Vec block[W];
    if (whole) {
      const float* at = start + col;
      UNROLL for (int i = 0; i < W; ++i, at += step) {
        __builtin_prefetch(at + 2 * side, 0, 2);
        block[i] = load(at) + row.share * (load(at + below) - load(at));
      }
    } else {
      UNROLL for (int i = 0; i < W; ++i) {
        const float* at = start + col + least(i, samples - 1) * step;
        const Vec low = load_first(at, end - at);
        block[i] = low + row.share * (load_first(at + below, end - at - below) - low);
      }
    }
    transpose(block);
    UNROLL for (int i = 0; i < W; ++i)
      store(to + (col + i) * W, block[i]);
  }
}

// One channel of a row becomes `before` + gate * line, resized. `before` is that channel, or with no step a bias.
NOINLINE void add_gated(const float* line, const Between* cols, const float* gate, Index side,
                        const float* before, Index before_step, float* to) {
  for (Index col = 0; col < side; ++col, before += before_step) {
    const Vec low = load(line + cols[col].low * W), high = load(line + cols[col].high * W);
    store(to + col * kPixel, load(before) + load(gate + col * W) * (low + cols[col].share * (high - low)));
  }
}

NOINLINE void sigmoids(const float* channel, float bias, Index side, float* to) {
  for (Index col = 0; col < side; ++col) store(to + col * W, sigmoid(load(channel + col * kPixel) + bias));
}

// to = matrix (rows, inner) times from (inner, run), where the run is a multiple of four vectors.
void mix(const Array& matrix, const float* from, Index run, float* to, Index to_stride) {
  const Index rows = matrix.shape[0], inner = matrix.channels;
  for (Index at = 0; at < run; at += 4 * W)
    for (Index row = 0; row < rows; row += 3) {
      Vec sum[3][4] = {};
      for (Index k = 0; k < inner; ++k) {
        Vec weights[3];
        UNROLL for (int i = 0; i < 3; ++i)
          weights[i] = matrix.data[least(row + i, rows - 1) * inner + k] - Vec{};
        UNROLL for (int j = 0; j < 4; ++j) {
          const Vec value = in_register(load(from + k * run + at + j * W));
          UNROLL for (int i = 0; i < 3; ++i)
            sum[i][j] += weights[i] * value;
        }
      }
      UNROLL for (int i = 0; i < 3; ++i) {
        UNROLL for (int j = 0; j < 4; ++j)
          store(to + least(row + i, rows - 1) * to_stride + at + j * W, sum[i][j]);
      }
    }
}

// kCols results of a convolution over `count` padded rows, by weights (count, taps, channels, channels).
NOINLINE void convolve(const float* const* rows, Index count, Index at, const float* weights, Index taps,
                       float* to) {
  Vec sum[kCols][kChannels] = {};
  for (Index row = 0; row < count; ++row) {
    const float* from = rows[row] + at;
    _Pragma("GCC unroll 2") for (Index k = 0; k < taps * kChannels; ++k, from += W, weights += kChannels) {
      asm("" : "+r"(from));  // or the compiler saves each value on the stack for the next tap
      const Vec pair[kChannels] = {in_register(weights[0] - Vec{}), in_register(weights[1] - Vec{})};
      UNROLL for (int col = 0; col < kCols; ++col) {
        const Vec value = in_register(load(from + col * kPixel));
        UNROLL for (int c = 0; c < kChannels; ++c)
          sum[col][c] += pair[c] * value;
      }
    }
  }
  UNROLL for (int col = 0; col < kCols; ++col) {
    UNROLL for (int c = 0; c < kChannels; ++c)
      store(to + col * kPixel + c * W, sum[col][c]);
  }
}

// The work on W samples. A row is (depth or points, wide, channels, W).
class Group {
 public:
  Group(const Call& call, Index first) : call(call), first(first) {
    std::memset(ring, 0, 4 * taps * points * padded);
    std::memset(sums, 0, 4 * cells * cells * depth * kPixel);
    for (Index j = 0; j < cells; ++j) reach.emplace_back(j * side / cells, ceil_div((j + 1) * side, cells));
    for (Index term = 0; term < terms; ++term)
      for (Index col = 0; col < side; ++col) cols.emplace_back(col, call.in[kTerms + term].channels, side);
  }

  void run() {
    for (Index row = 0; row < side + pad; ++row) {
      if (row < side) {
        assemble(row);
        mix(forward, planes, width, ring + row % taps * points * padded + pad * kPixel, padded);
      }
      if (row >= pad) {
        filter(row - pad);
        mix(back, filtered, width, planes, width);
        pool(row - pad);
      }
    }
    for (Index i = 0; i < samples; ++i)
      for (Index k = 0, size = depth * cells * cells * kChannels; k < size; ++k)
        call.out[0].data[(first + i) * size + k] = sums[k * W + i];
  }

 private:
  // The sum of the terms, each resized and gated, and the bias.
  void assemble(Index row) {
    float *gate = lines, *line = lines + round_up(side, W) * W;
    for (Index term = 0; term < terms; ++term) {
      const Array& values = call.in[kTerms + term];
      const Index n = values.shape[2];
      const Between down(row, values.channels, side), *across = &cols[term * side];
      gather_row(gates, first * terms + term, terms, samples, Between(row, side, side), gate);
      for (Index d = 0; d < depth; ++d)
        for (Index c = 0; c < kChannels; ++c) {
          gather_row(values, (first * depth + d) * n + call.spec[0] + c, depth * n, samples, down, line);
          float *to = planes + d * width + c * W, bias[W];
          store(bias, biases[c] - Vec{});
          add_gated(line, across, gate, side, term ? to : bias, term ? kPixel : 0, to);
        }
    }
    for (Index d = 0; d < depth; ++d)
      std::memset(planes + d * width + side * kPixel, 0, 4 * (width - side * kPixel));
  }

  void filter(Index row) {
    const Index top = most(row - pad, 0), count = least(row + pad + 1, side) - top;
    for (Index i = 0; i < count; ++i) window[i] = ring + (top + i) % taps * points * padded;
    for (Index point = 0; point < points; ++point) {
      const float* weights = kernel.data + (point * taps + top - row + pad) * taps * kChannels * kChannels;
      for (Index at = 0; at < width; at += kCols * kPixel)
        convolve(window.data(), count, point * padded + at, weights, taps, filtered + point * width + at);
    }
  }

  void pool(Index row) {
    for (Index d = 0; d < depth; ++d)
      for (Index c = 0; c < kChannels; ++c) {
        sigmoids(planes + d * width + c * W, biases[kChannels + c], side, lines);
        for (Index j = 0; j < cells; ++j) {
          Vec sum = {};
          for (Index col = reach[j].first; col < reach[j].second; ++col)
            sum += along[j * side + col] * load(lines + col * W);
          for (Index i = 0; i < cells; ++i) {
            float* to = sums + ((d * cells + i) * cells + j) * kPixel + c * W;
            store(to, load(to) + along[i * side + row] * sum);
          }
        }
      }
  }

  Index longest() const {
    Index result = side;
    for (Index term = 0; term < terms; ++term) result = most(result, call.in[kTerms + term].channels);
    return round_up(result, W);
  }

  static constexpr int kTerms = 6;  // the first term's place among the operands
  const Call& call;
  const Index first;
  const Array &forward = call.in[0], &kernel = call.in[1], &back = call.in[2], &gates = call.in[5];
  const float *biases = call.in[3].data, *along = call.in[4].data;
  const Index points = forward.shape[0], depth = forward.channels, taps = kernel.shape[1], pad = taps / 2;
  const Index cells = call.in[4].shape[0], terms = gates.shape[1], side = gates.channels;
  const Index samples = least(W, gates.shape[0] - first);
  const Index width = round_up(side, kCols) * kPixel, padded = width + 2 * pad * kPixel;
  float* ring = scratch(0, taps * points * padded);  // the last rows, transformed and zero padded
  float *planes = scratch(1, (depth + points) * width), *filtered = planes + depth * width;
  float *lines = scratch(2, 2 * longest() * W), *sums = scratch(3, cells * cells * depth * kPixel);
  std::vector<Between> cols;                   // for each term
  std::vector<std::pair<Index, Index>> reach;  // of each cell, along an axis
  std::vector<const float*> window = std::vector<const float*>(taps);
};

}  // namespace

// (forward (points, depth), kernel (points, taps, taps, 2, 2), back (depth, points), biases before and after
// (2, 2), along (cells, side), gates (samples, terms, side, side), and each term (samples, depth, n, s, s))
// -> (samples, depth, cells², 2). The spec is the first of the two channels, among each term's n.
void hfse_branch(const Call& call) {
  const Array& gates = call.in[5];
  const double work = 0.5 * gates.size / gates.shape[1] * call.in[1].size / W;
  call.threads.run(ceil_div(gates.shape[0], W), work, [&](Index task) { Group(call, task * W).run(); });
}

}  // namespace msrs
