// Max pooling of (batch, rows, cols, channels).
#include <type_traits>

#include "runtime.h"

namespace msrs {
namespace {

// The spec is the window, stride and leading padding of rows, then of columns.
template <bool Record>
void pool_line(const Call& call, Index line) {
  const Array &x = call.in[0], &y = call.out[0];
  const int64_t* spec = call.spec;
  const Index rows = x.shape[1], cols = x.shape[2], channels = x.channels;
  const Index top = line % y.shape[1] * spec[1] - spec[2], row_from = most(top, 0),
              row_to = least(top + spec[0], rows);
  const float* sample = x.data + line / y.shape[1] * rows * cols * channels;
  float *values = y.data, *places = call.out[1].data;
  for (Index col = 0; col < y.shape[2]; ++col) {
    const Index left = col * spec[4] - spec[5], col_from = most(left, 0),
                col_to = least(left + spec[3], cols);
    const Index to = (line * y.shape[2] + col) * channels;
    over_channels(channels, [&](auto zero, Index c) {
      using V = decltype(zero);
      using Places = std::conditional_t<std::is_same_v<V, float>, int32_t, decltype(zero < zero)>;
      V best = zero - __builtin_inff();
      Places place = Places{} + int32_t(row_from * cols + col_from);
      for (Index i = row_from; i < row_to; ++i)
        for (Index at = i * cols + col_from; at < i * cols + col_to; ++at) {
          const V value = load<V>(sample + at * channels + c);
          const auto wins = (value > best) | (value != value);
          best = wins ? value : best;
          if (Record) place = wins ? Places{} + int32_t(at) : place;
        }
      store(values + to + c, best);
      if (Record) store(places + to + c, place);
    });
  }
}

template <class V>
INLINE V larger(V best, V value) {
  return (value > best) | (value != value) ? value : best;
}

// A 2 x 2 maximum for too few channels to fill a vector: it is taken at every column, and half are kept.
void halve_line(const Call& call, Index line) {
  const Array &x = call.in[0], &y = call.out[0];
  const Index channels = x.channels, row = x.shape[2] * channels, size = y.shape[2] * channels;
  const float* upper = x.data + (line / y.shape[1] * x.shape[1] + line % y.shape[1] * 2) * row;
  float *maxima = scratch(0, 2 * size), *to = y.data + line * size;
  over_channels(2 * size - channels, [&](auto zero, Index at) {
    auto across = [&](const float* from) {
      return larger(load<decltype(zero)>(from), load<decltype(zero)>(from + channels));
    };
    store(maxima + at, larger(across(upper + at), across(upper + row + at)));
  });
  for (Index c = 0; c < channels; ++c)
    for (Index at = 0; at < size; at += channels) to[at + c] = maxima[2 * at + c];
}

bool halves(const Call& call) {
  constexpr int64_t spec[] = {2, 2, 0, 2, 2, 0};
  const Array &x = call.in[0], &y = call.out[0];
  return x.channels < W && !std::memcmp(call.spec, spec, sizeof spec) && 2 * y.shape[1] <= x.shape[1] &&
         2 * y.shape[2] <= x.shape[2];
}

}  // namespace

// x -> y, and if asked each winner's pixel in its sample (int32). Every window must hold a pixel.
void pool_forward(const Call& call) {
  const Array& y = call.out[0];
  const Index lines = y.shape[0] * y.shape[1], each = ceil_div(1 << 13, y.shape[2] * y.channels);
  const auto pool = call.out[1].data ? pool_line<true> : halves(call) ? halve_line : pool_line<false>;
  call.threads.run(ceil_div(lines, each), 0.5 * y.size * call.spec[0] * call.spec[3], [&](Index task) {
    for (Index line = task * each; line < least(lines, (task + 1) * each); ++line) pool(call, line);
  });
}

// (dy, winners' pixels) -> dx
void pool_grad(const Call& call) {
  const Array &dy = call.in[0], &dx = call.out[0];
  const Index batch = dx.shape[0], channels = dx.channels, in = dx.size / batch, out = dy.size / batch;
  call.threads.run(batch, dx.size + 2.0 * dy.size, [&](Index sample) {
    const float* grads = dy.data + sample * out;
    const int32_t* places = reinterpret_cast<const int32_t*>(call.in[1].data) + sample * out;
    float* to = dx.data + sample * in;
    std::memset(to, 0, 4 * in);
    for (Index at = 0; at < out; at += channels)
      for (Index c = 0; c < channels; ++c) to[places[at + c] * channels + c] += grads[at + c];
  });
}

}  // namespace msrs
