// A chain of zero-padded convolutions, run down an image a strip at a time. Each layer keeps the rows that
// later ones still need, so no row is computed twice and no whole map is ever stored.
#include <deque>

#include "tiling.h"
#include "transforms.h"

namespace msrs {
namespace {

constexpr Index kStrip = 12;  // rows
constexpr Index kBlock = 24;  // tiles that are transformed and multiplied together
constexpr Index kMargin = 8;  // zero pixels beside a row: a ragged tile's overhang, and its taps

// The input or a layer's output. A row's pixels are `stride` floats apart, in whole vectors.
struct Map {
  Index sources[2] = {-1, -1}, gate = -1, taps = 0, relu = 0, channels = 0;
  Index inputs = 0, columns = 0, stride = 0, tile = 1;
  bool pairs = false;              // neighbouring inputs share a word, in bfloat16
  Index reach = 0;                 // how far beyond the result's window it is needed
  Index top, bottom, left, right;  // its part within that reach and the image
  Index first, done, wanted;       // rows from `first` to `done` are held
  std::deque<float*> rows;
  const float* weights = nullptr;
  Buffer kernel, bias;
};

template <class Body>
void with_transforms(Index taps, Body body) {
  if (taps == 1) return body(Winograd<1, 1>());
  if (taps == 3) return body(Winograd<4, 3>());
  body(Winograd<4, 5>());
}

INLINE Vec sigmoid(Vec x) {
  x = x > 80.f ? Vec{} - 80.f : x < -80.f ? Vec{} + 80.f : -x;
  const Vec shifted = x * 1.44269504f + 12582912.f, n = shifted - 12582912.f;  // the nearest power of two
  const Vec r = x - n * 0.693359375f + n * 2.12194440e-4f;
  Vec series = Vec{} + 1.f / 720;
  for (float term : {1.f / 120, 1.f / 24, 1.f / 6, 0.5f, 1.f, 1.f}) series = series * r + term;
  return 1.f / (1.f + series * Vec((Words(shifted) + 127) << 23));
}

class Chain {
 public:
  // The spec has the number of layers, whether to multiply in bfloat16, then each layer's two sources, gate, taps,
  // ReLU and channels.
  explicit Chain(const Call& call) : call_(call), maps_(call.spec[0] + 1) {
    const Array &x = call.in[0], &y = call.out[0];
    const int32_t* bounds = reinterpret_cast<const int32_t*>(call.in[2].data);
    top_ = bounds[2], left_ = bounds[3];
    maps_[0].channels = x.channels, maps_[0].stride = round_up(x.channels, W);
    const float* weights = call.in[1].data;
    for (size_t i = 1; i < maps_.size(); ++i) {
      Map& m = maps_[i];
      const int64_t* spec = call.spec + 2 + 6 * (i - 1);
      m.sources[0] = spec[0], m.sources[1] = spec[1], m.gate = spec[2];
      m.taps = spec[3], m.relu = spec[4], m.channels = spec[5], m.weights = weights;
      m.pairs = call.spec[1] && m.taps == 3;  // F(4, 5) would lose too many digits, and so would the image
      for (Index source : m.sources) {
        if (source < 0) break;
        m.inputs += maps_[source].channels;
        m.pairs &= source > 0 && maps_[source].channels % 2 == 0;
      }
      m.columns = tile_columns(ceil_div(m.channels, W)), m.stride = round_up(m.channels, m.columns * W);
      weights += (m.taps * m.taps * m.inputs + 1) * m.channels;
      with_transforms(m.taps, [&](auto f) { m.tile = f.tile; });
    }
    backwards([](const Map& m, Map& read, Index halo) { read.reach = most(read.reach, m.reach + halo); });
    origin_ = left_ - maps_[0].reach - kMargin, span_ = y.shape[1] + 2 * (maps_[0].reach + kMargin);
    Index widest = 0;
    for (Map& m : maps_) {
      const bool input = &m == &maps_[0];
      m.top = m.first = m.done = most(top_ - m.reach, 0), m.left = most(left_ - m.reach, 0);
      m.bottom = least(top_ + y.shape[0] + m.reach, input ? x.shape[0] : bounds[0]);
      m.right = least(left_ + y.shape[1] + m.reach, input ? x.shape[1] : bounds[1]);
      empty_ |= m.top >= m.bottom || m.left >= m.right;
      widest = most(widest, m.stride);
    }
    std::memset(zeros_.reserve(span_ * widest), 0, 4 * span_ * widest);
  }

  void run() {
    const Array& y = call_.out[0];
    std::memset(y.data, 0, 4 * y.size);
    if (empty_) return;
    call_.threads.run(maps_.size() - 1, 1e7, [&](Index i) {
      with_transforms(maps_[i + 1].taps, [&](auto f) { prepare<decltype(f)>(maps_[i + 1]); });
    });
    Map& last = maps_.back();
    // Starting above the window lets the early layers set out a strip at a time too.
    for (Index goal = top_ - 2 * maps_[0].reach; last.done < last.bottom; goal += kStrip) {
      for (Map& m : maps_) m.wanted = INT32_MIN;
      last.wanted = goal;
      backwards([](const Map& m, Map& read, Index halo) { read.wanted = most(read.wanted, end_of(m) + halo); });
      for (Map& m : maps_) advance(m);
      for (; last.first < last.done; drop_row(last)) {
        const float* from = row(last, last.first) + (left_ - origin_) * last.stride;
        float* to = y.data + (last.first - top_) * y.shape[1] * y.channels;
        for (Index i = 0; last.first < last.bottom && i < last.right - left_; ++i)
          std::memcpy(to + i * y.channels, from + i * last.stride, 4 * y.channels);
      }
    }
  }

 private:
  // Calls body(layer, a map that it reads, how far round a pixel it does), from the last layer to the first.
  template <class Body>
  void backwards(Body body) {
    for (size_t i = maps_.size() - 1; i; --i) {
      for (Index source : maps_[i].sources)
        if (source >= 0) body(maps_[i], maps_[source], maps_[i].taps / 2);
      if (maps_[i].gate >= 0) body(maps_[i], maps_[maps_[i].gate], 0);
    }
  }

  // The row at which a map's work in this strip ends: a whole number of tiles from its top.
  static Index end_of(const Map& m) {
    return m.wanted <= m.top ? m.wanted : m.top + round_up(least(m.wanted, m.bottom) - m.top, m.tile);
  }

  const float* row(const Map& m, Index y) const {
    return y < m.top || y >= m.bottom ? zeros_.data() : m.rows[y - m.first];
  }

  // Rows are reused newest first, while they are in the cache.
  std::vector<float*>& spare(Index stride) {
    for (auto& [own, rows] : spare_)
      if (own == stride) return rows;
    return spare_.emplace_back(stride, std::vector<float*>()).second;
  }
  void add_row(Map& m) {
    auto& rows = spare(m.stride);
    if (rows.empty()) rows.push_back(owned_.emplace_back(span_ * m.stride).data());
    m.rows.push_back(rows.back()), rows.pop_back();
  }
  void drop_row(Map& m) { spare(m.stride).push_back(m.rows.front()), m.rows.pop_front(), ++m.first; }

  void advance(Map& m) {
    const Index from = m.done, to = end_of(m);
    if (to <= from) return;
    for (Index y = from; y < to; ++y) add_row(m);
    if (m.taps) {
      const Index across = ceil_div(m.right - m.left, m.tile), tiles = (to - from) / m.tile * across;
      const double work = 0.5 * tiles * m.tile * m.tile * m.taps * m.inputs * m.stride / W;
      call_.threads.run(ceil_div(tiles, kBlock), work, [&](Index block) {
        with_transforms(m.taps, [&](auto f) {
          with_columns(m.columns, [&](auto n) {
            using F = decltype(f);
            const auto apply = m.pairs ? &Chain::convolve<F, n(), F::taps == 3> : &Chain::convolve<F, n(), false>;
            (this->*apply)(m, across, block * kBlock, least(kBlock, tiles - block * kBlock));
          });
        });
      });
    }
    for (Index y = from; y < to; ++y) {
      float* line = m.rows[y - m.first] + (m.left - origin_) * m.stride;
      if (!m.taps) copy_input(m, y, line);
      std::memset(line - kMargin * m.stride, 0, 4 * kMargin * m.stride);
      std::memset(line + (m.right - m.left) * m.stride, 0, 4 * kMargin * m.stride);
    }
    m.done = to;
    std::vector<Index> needed(maps_.size(), INT32_MAX);
    backwards([&](const Map& reader, Map& read, Index halo) {
      needed[&read - maps_.data()] = least(needed[&read - maps_.data()], reader.done - halo);
    });
    for (size_t i = 0; i + 1 < maps_.size(); ++i)
      while (maps_[i].first < least(needed[i], maps_[i].done)) drop_row(maps_[i]);
  }

  void copy_input(const Map& m, Index y, float* to) const {
    const Array& x = call_.in[0];
    const float* from = x.data + (y * x.shape[1] + m.left) * m.channels;
    for (Index i = m.left; i < m.right; ++i, from += m.channels, to += m.stride)
      for (Index c = 0; c < m.stride; c += W) store(to + c, load_first(from + c, m.channels - c));
  }

  // The kernel becomes (point, panel, input, width).
  template <class F>
  static void prepare(Map& m) {
    const Index width = m.columns * W, size = m.inputs * m.stride, tap = m.inputs * m.channels;
    float *kernel = m.kernel.reserve(F::points * size), *bias = m.bias.reserve(m.stride);
    for (Index c = 0; c < m.stride; c += W) {
      const Index count = m.channels - c, column = least(c, m.channels);
      store(bias + c, load_first(m.weights + F::taps * F::taps * tap + column, count));
      for (Index input = 0; input < m.inputs; ++input) {
        const float* from = m.weights + input * m.channels + column;
        float* to = kernel + (c / width * m.inputs + input) * width + c % width;
        transform<F::kernel>([&](int i, int j) { return load_first(from + (i * F::taps + j) * tap, count); },
                             [&](int i, int j, Vec v) { store(to + (i * F::size + j) * size, v); });
      }
    }
    for (Index at = 0; m.pairs && at < F::points * size; at += m.inputs * width)
      pair_rows(kernel + at, m.inputs, width);
  }

  // Some tiles of the strip. Both sources join one product, and so share the transform back.
  template <class F, int N, bool Pairs>
  void convolve(const Map& m, Index across, Index first, Index count) const {
    constexpr int M = tile_rows(N);
    constexpr Index width = N * W, halo = F::taps / 2;
    const Index steps = Pairs ? m.inputs / 2 : m.inputs, pitch = round_up(steps, W);
    const Index in_point = staggered(kBlock * pitch + W), out_point = staggered(round_up(kBlock, M) * m.stride);
    float *input = scratch(0, F::points * in_point), *products = scratch(1, F::points * out_point);
    auto corner = [&](Index tile) {
      return std::pair(m.done + (first + tile) / across * F::tile, m.left + (first + tile) % across * F::tile);
    };

    for (Index tile = 0; tile < count; ++tile) {
      const auto [y, x] = corner(tile);
      float* to = input + tile * pitch;
      for (Index source : m.sources) {
        if (source < 0) break;
        const Map& read = maps_[source];
        const Index stride = read.stride;
        const float* lines[F::size];
        for (int i = 0; i < F::size; ++i) lines[i] = row(read, y - halo + i) + (x - halo - origin_) * stride;
        for (Index c = 0; c < read.channels; c += W) {
          transform<F::input>([&](int i, int j) { return load(lines[i] + j * stride + c); },
                              [&](int i, int j, Vec v) {
                                float* point = to + (i * F::size + j) * in_point;
                                Pairs ? store_pairs(point + c / 2, v) : store(point + c, v);
                              });
        }
        to += Pairs ? read.channels / 2 : read.channels;
      }
    }

    const Index inputs = m.inputs, stride = m.stride;
    const Vec* kernel = vectors(m.kernel.data());
    for (Index point = 0; point < F::points; ++point)
      for (Index c = 0; c < stride; c += width, kernel += inputs * N)
        for (Index tile = 0; tile < count; tile += M) {
          const float* rows[M];
          UNROLL for (int i = 0; i < M; ++i)
            rows[i] = input + point * in_point + least(tile + i, count - 1) * pitch;
          Vec sum[M][N];
          multiply_run<false, Pairs>(rows, kernel, steps, {}, sum);
          UNROLL for (int i = 0; i < M; ++i) {
            UNROLL for (int j = 0; j < N; ++j)
              vectors(products + point * out_point + (tile + i) * stride + c)[j] = sum[i][j];
          }
        }

    const bool rectify = m.relu;
    for (Index tile = 0; tile < count; ++tile) {
      const auto [y, x] = corner(tile);
      float* lines[F::tile];
      for (int i = 0; i < F::tile; ++i) lines[i] = m.rows[y + i - m.first] + (x - origin_) * stride;
      for (Index c = 0; c < stride; c += W) {
        const float* from = products + tile * stride + c;
        const Vec bias = load(m.bias.data() + c);
        transform<F::output>([&](int i, int j) { return load(from + (i * F::size + j) * out_point); },
                             [&](int i, int j, Vec v) {
                               store(lines[i] + j * stride + c, rectify ? relu(v + bias) : v + bias);
                             });
      }
      for (int i = 0; m.gate >= 0 && i < F::tile; ++i) {
        const float* gated = row(maps_[m.gate], y + i) + (x - origin_) * stride;
        for (Index c = 0; c < F::tile * stride; c += W)
          store(lines[i] + c, sigmoid(load(lines[i] + c)) * load(gated + c));
      }
    }
  }

  const Call& call_;
  std::vector<Map> maps_;
  Index top_, left_, origin_, span_;  // the result's corner; a row's first column and its length
  bool empty_ = false;
  Buffer zeros_;
  std::deque<Buffer> owned_;
  std::deque<std::pair<Index, std::vector<float*>>> spare_;  // rows, by their stride
};

}  // namespace

// (x (rows, cols, channels), each layer's kernel and bias, [the image's rows, its cols, top, left]) -> the
// last layer's window at (top, left). Beyond the image every layer is zero.
void conv_chain(const Call& call) { Chain(call).run(); }

}  // namespace msrs
