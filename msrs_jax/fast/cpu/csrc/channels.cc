// Passes over (pixels, channels) with a value or a sum for each channel: batch norm, and a bias's gradient.
#include <numeric>
#include <vector>

#include "runtime.h"

namespace msrs {
namespace {

// An array cut into lines that hold whole pixels and whole vectors, so that any channel count fills the
// lanes. Values for each channel are repeated to a line's length. A task is a fixed number of lines.
struct Lines {
  static constexpr Index kPerTask = 128;
  Index size, channels, length, tasks;
  const Threads& threads;

  Lines(const Array& x, const Threads& threads) : size(x.size), channels(x.channels), threads(threads) {
    length = round_up(256, std::lcm(channels, Index(W)));
    tasks = ceil_div(size, kPerTask * length);
  }

  // Each row of (rows, channels), repeated to a line.
  std::vector<float> repeat(const Array& values) const {
    std::vector<float> lines(values.size / channels * length);
    for (Index at = 0; at < Index(lines.size()); at += channels)
      std::memcpy(&lines[at], values.data + at / length * channels, 4 * channels);
    return lines;
  }

  // Calls body(V{}, offset in the array, offset in the line) over one task's part.
  template <class Body>
  INLINE void visit(Index task, Body body) const {
    const Index n = length, end = least(size, (task + 1) * kPerTask * n);
    Index at = task * kPerTask * n;
    for (; at + n <= end; at += n)
      for (Index j = 0; j < n; j += W) body(Vec{}, at + j, j);
    for (Index j = 0; at + j < end; ++j) body(0.f, at + j, j);
  }

  template <class Body>
  void map(Body body) const {
    threads.run(tasks, size, [&](Index task) { visit(task, body); });
  }

  // Two sums for each channel. part(task, first, second) adds to two lines of floats; fold(task, j, a, b) may
  // correct their j-th values. The rest is added in doubles, in a fixed order.
  template <class Part, class Fold>
  std::vector<double> sums(Part part, Fold fold) const {
    std::vector<double> parts(tasks * 2 * channels);
    threads.run(tasks, size, [&](Index task) {
      float* lines = scratch(0, 2 * length);
      std::memset(lines, 0, 8 * length);
      part(task, lines, lines + length);
      double* to = &parts[task * 2 * channels];
      for (Index start = 0; start < length; start += channels)
        for (Index c = 0; c < channels; ++c) {
          double a = lines[start + c], b = lines[length + start + c];
          fold(task, start + c, a, b);
          to[c] += a, to[channels + c] += b;
        }
    });
    for (Index task = 1; task < tasks; ++task)
      for (Index c = 0; c < 2 * channels; ++c) parts[c] += parts[task * 2 * channels + c];
    return parts;
  }

  template <class Part>
  void write_sums(const Array& result, Part part) const {
    const auto totals = sums(part, [](Index, Index, double&, double&) {});
    for (Index i = 0; i < result.size; ++i) result.data[i] = totals[i];
  }
};

template <class V>
INLINE void add(float* to, V v) {
  store(to, load<V>(to) + v);
}

// Rows of `stride` floats: mean, gain and offset; then, for the input's gradient, its shift and slope.
struct Norm {
  const float* rows;
  Index stride;
  bool rectify;

  template <class V>
  INLINE V centred(V x, Index c) const {
    return x - load<V>(rows + c);
  }
  template <class V>
  INLINE V affine(V x, Index c) const {
    return centred(x, c) * load<V>(rows + stride + c) + load<V>(rows + 2 * stride + c);
  }
  template <class V>
  INLINE V activate(V y) const {
    return rectify ? relu(y) : y;
  }
  template <class V>
  INLINE V through_relu(V dy, V x, Index c) const {
    return !rectify ? dy : affine(x, c) > V{} ? dy : V{};
  }
  template <class V>
  INLINE V input_grad(V dy, V x, Index c) const {
    return dy * load<V>(rows + stride + c) - load<V>(rows + 3 * stride + c) -
           centred(x, c) * load<V>(rows + 4 * stride + c);
  }
};

}  // namespace

// dy -> its sum for each channel
void bias_grad(const Call& call) {
  const Lines lines(call.in[0], call.threads);
  const float* dy = call.in[0].data;
  lines.write_sums(call.out[0], [&](Index task, float* sum, float*) {
    lines.visit(task, [=](auto v, Index at, Index j) { add(sum + j, load<decltype(v)>(dy + at)); });
  });
}

// (dy, y) -> (dy where y is positive, its sum for each channel)
void relu_bias_grad(const Call& call) {
  const Lines lines(call.in[0], call.threads);
  const float *dy = call.in[0].data, *y = call.in[1].data;
  float* masked = call.out[0].data;
  lines.write_sums(call.out[1], [&](Index task, float* sum, float*) {
    lines.visit(task, [=](auto zero, Index at, Index j) {
      using V = decltype(zero);
      const V grad = load<V>(y + at) > zero ? load<V>(dy + at) : zero;
      store(masked + at, grad);
      add(sum + j, grad);
    });
  });
}

// x -> (mean, biased variance) as two rows. A task sums differences from its first line, so that a large
// mean does not cancel the variance's digits.
void moments(const Call& call) {
  const Lines lines(call.in[0], call.threads);
  const float* x = call.in[0].data;
  const Index span = Lines::kPerTask * lines.length, channels = lines.channels;
  const auto totals = lines.sums(
      [&](Index task, float* sum, float* squares) {
        const float* origin = x + task * span;
        lines.visit(task, [=](auto v, Index at, Index j) {
          v = load<decltype(v)>(x + at) - load<decltype(v)>(origin + j);
          add(sum + j, v), add(squares + j, v * v);
        });
      },
      [&](Index task, Index j, double& sum, double& squares) {
        const Index left = lines.size - task * span - j;
        if (left <= 0) return;
        const double count = left >= span ? Lines::kPerTask : ceil_div(left, lines.length),
                     origin = x[task * span + j];
        squares += origin * (2 * sum + count * origin);
        sum += count * origin;
      });
  const double pixels = lines.size / channels;
  for (Index c = 0; c < channels; ++c) {
    const double mean = totals[c] / pixels;
    call.out[0].data[c] = mean;
    call.out[0].data[channels + c] = relu(totals[channels + c] / pixels - mean * mean);
  }
}

// (x, Norm's rows) -> y. Here and below, the spec is whether a ReLU follows.
void norm_forward(const Call& call) {
  const Lines lines(call.in[0], call.threads);
  const auto rows = lines.repeat(call.in[1]);
  const Norm norm{rows.data(), lines.length, bool(call.spec[0])};
  const float* x = call.in[0].data;
  float* y = call.out[0].data;
  lines.map([=](auto v, Index at, Index j) {
    store(y + at, norm.activate(norm.affine(load<decltype(v)>(x + at), j)));
  });
}

// (x, Norm's rows, dy) -> the sums of dy and of dy * (x - mean), behind the ReLU, as two rows
void norm_sums(const Call& call) {
  const Lines lines(call.in[0], call.threads);
  const auto rows = lines.repeat(call.in[1]);
  const Norm norm{rows.data(), lines.length, bool(call.spec[0])};
  const float *x = call.in[0].data, *dy = call.in[2].data;
  lines.write_sums(call.out[0], [&](Index task, float* sum, float* products) {
    lines.visit(task, [=](auto v, Index at, Index j) {
      using V = decltype(v);
      const V value = load<V>(x + at), grad = norm.through_relu(load<V>(dy + at), value, j);
      add(products + j, grad * norm.centred(value, j)), add(sum + j, grad);
    });
  });
}

// (x, Norm's rows, dy) -> dx
void norm_grad(const Call& call) {
  const Lines lines(call.in[0], call.threads);
  const auto rows = lines.repeat(call.in[1]);
  const Norm norm{rows.data(), lines.length, bool(call.spec[0])};
  const float *x = call.in[0].data, *dy = call.in[2].data;
  float* dx = call.out[0].data;
  lines.map([=](auto v, Index at, Index j) {
    using V = decltype(v);
    const V value = load<V>(x + at);
    store(dx + at, norm.input_grad(norm.through_relu(load<V>(dy + at), value, j), value, j));
  });
}

namespace {

// Calls body(offset in x, offset in the pooled array) for each 2 x 2 window of x (batch, rows, cols,
// channels).
template <class Body>
void over_windows(const Array& x, const Threads& threads, Body body) {
  const Index rows = x.shape[1], cols = x.shape[2], channels = x.channels, lines = x.shape[0] * (rows / 2);
  const Index each = ceil_div(1 << 14, cols * channels);
  threads.run(ceil_div(lines, each), x.size, [&](Index task) {
    const Body local = body;
    for (Index line = task * each; line < least(lines, (task + 1) * each); ++line) {
      const Index top = line / (rows / 2) * rows + line % (rows / 2) * 2;
      for (Index col = 0; col < cols / 2; ++col)
        local((top * cols + 2 * col) * channels, (line * (cols / 2) + col) * channels);
    }
  });
}

}  // namespace

// (x, Norm's rows) -> (pooled y, the x that won each window). The winners are all that norm_sums needs.
void norm_pool_forward(const Call& call) {
  const Index channels = call.in[0].channels, row = call.in[0].shape[2] * channels;
  const Norm norm{call.in[1].data, channels, bool(call.spec[0])};
  const float* x = call.in[0].data;
  float *y = call.out[0].data, *winners = call.out[1].data;
  over_windows(call.in[0], call.threads, [=](Index from, Index to) {
    over_channels(channels, [&](auto v, Index c) {
      using V = decltype(v);
      V winner = load<V>(x + from + c), best = norm.affine(winner, c);
      UNROLL for (int i = 1; i < 4; ++i) {
        const V value = load<V>(x + from + i / 2 * row + i % 2 * channels + c),
                result = norm.affine(value, c);
        // A NaN in x has reached the mean, and so every result.
        winner = result > best ? value : winner;
        best = result > best ? result : best;
      }
      store(y + to + c, norm.activate(best)), store(winners + to + c, winner);
    });
  });
}

// (x, Norm's rows, pooled dy, winners) -> dx
void norm_pool_grad(const Call& call) {
  const Array& input = call.in[0];
  const Index rows = input.shape[1], cols = input.shape[2], channels = input.channels, row = cols * channels;
  const Norm norm{call.in[1].data, channels, bool(call.spec[0])};
  const float *x = input.data, *dy = call.in[2].data, *winners = call.in[3].data;
  float* dx = call.out[0].data;
  over_windows(input, call.threads, [=](Index from, Index to) {
    over_channels(channels, [&](auto zero, Index c) {
      using V = decltype(zero);
      const V winner = load<V>(winners + to + c);
      V unspent = norm.through_relu(load<V>(dy + to + c), winner, c);
      UNROLL for (int i = 0; i < 4; ++i) {
        const Index at = from + i / 2 * row + i % 2 * channels + c;
        const V value = load<V>(x + at), grad = value == winner ? unspent : zero;
        unspent = value == winner ? zero : unspent;
        store(dx + at, norm.input_grad(grad, value, c));
      }
    });
  });
  if (rows % 2 == 0 && cols % 2 == 0) return;
  // An odd last row or column is in no window, but it counted towards the statistics.
  for (Index line = 0; line < input.shape[0] * rows; ++line)
    for (Index col = line % rows == rows / 2 * 2 ? 0 : cols / 2 * 2; col < cols; ++col)
      over_channels(channels, [&](auto zero, Index c) {
        const Index at = line * row + col * channels + c;
        store(dx + at, norm.input_grad(zero, load<decltype(zero)>(x + at), c));
      });
}

}  // namespace msrs
