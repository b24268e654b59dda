// Where Winograd's tiles lie in the input and the output.
#pragma once

#include "conv.h"

namespace msrs {

// An odd number of cache lines, so that rows this far apart do not evict each other.
inline Index staggered(Index floats) { return (ceil_div(floats, 16) | 1) * 16; }

// An input or output, by its two tiled axes and its depth. Strides count floats.
struct Layout {
  Index rows, cols, depth, channels, top, left, sample_stride, row_stride, col_stride, depth_stride;

  Layout(const Problem& p, Folding fold, bool input) : channels(input ? p.ci : p.co) {
    Index sizes[3], strides[3];
    sample_stride = channels;
    for (int d = 2; d >= 0; --d) {
      sizes[d] = input ? p.axis[d].in : p.axis[d].out;
      strides[d] = sample_stride, sample_stride *= sizes[d];
    }
    const int u = fold.first_tiled(), v = u + 1;
    rows = sizes[u], cols = sizes[v], depth = sizes[fold.deep];
    row_stride = strides[u], col_stride = strides[v], depth_stride = strides[fold.deep];
    top = input ? p.axis[u].pad : 0, left = input ? p.axis[v].pad : 0;
  }
};

// The tiles of a problem, and the layout of a transformed block: (point, tile, padded depth, padded channel).
struct Tiling {
  const Problem& p;
  const Axis *tiled, &deep;
  const Layout in, out;
  std::vector<Index> starts[2];
  Index tiles, depth, channels, tile_stride, block = 0, blocks = 0, point_stride = 0;
  Index tiled_tap_rows, deep_tap_rows;  // kernel rows from one tap to the next

  Tiling(const Problem& p, Folding fold)
      : p(p),
        tiled(p.axis + fold.first_tiled()),
        deep(p.axis[fold.deep]),
        in(p, fold, true),
        out(p, fold, false) {
    for (int d = 0; d < 2; ++d) {
      // A dilated convolution is a plain one on each of its interleaved grids.
      const Axis& axis = tiled[d];
      for (Index base = 0; base < axis.out; base += fold.tile * axis.dilation)
        for (Index at = base; at < least(base + axis.dilation, axis.out); ++at) starts[d].push_back(at);
    }
    tiles = p.batch * starts[0].size() * starts[1].size();
    depth = deep.out, channels = round_up(p.ci, W);
    tile_stride = (depth + deep.taps - 1) * channels;
    if (tile_stride % 128 == 0) tile_stride += 16;
    tiled_tap_rows = fold.deep ? deep.taps * p.ci : p.ci;
    deep_tap_rows = fold.deep ? p.ci : p.rows() / deep.taps;
  }

  // Near-equal blocks of about `size` tiles, in multiples of `unit`.
  void set_block(Index size, Index unit) {
    block = round_up(ceil_div(tiles, ceil_div(tiles, round_up(size, unit))), unit);
    blocks = ceil_div(tiles, block);
    point_stride = staggered(block * tile_stride);
  }

  Index tiles_in(Index b) const { return least(block, tiles - b * block); }

  // Offsets, at depth 0, of Side x Side pixels from `skip` pixels into a tile; -1 outside. True if none is.
  template <int Side>
  INLINE bool cover(Index tile, const Layout& array, Index (&offsets)[Side][Side], Index skip = 0) const {
    const uint32_t across = starts[1].size(), down = starts[0].size(), line = uint32_t(tile) / across;
    const Index du = tiled[0].dilation, dv = tiled[1].dilation, rows = array.rows, cols = array.cols;
    const Index top = starts[0][line % down] - array.top + skip * du;
    const Index left = starts[1][uint32_t(tile) % across] - array.left + skip * dv;
    const Index sample = line / down * array.sample_stride, row_stride = array.row_stride,
                step = array.col_stride;
    for (int i = 0; i < Side; ++i) {
      UNROLL for (int j = 0; j < Side; ++j) {
        const Index row = top + i * du, col = left + j * dv;
        const bool inside = uint64_t(row) < uint64_t(rows) && uint64_t(col) < uint64_t(cols);
        offsets[i][j] = inside ? sample + row * row_stride + col * step : -1;
      }
    }
    return offsets[0][0] >= 0 && offsets[Side - 1][Side - 1] >= 0;
  }
};

// An array read in whole vectors. What spills into the next pixel is never used; near the array's end, and
// for padding, the reads go to a copy.
class Source {
 public:
  Source(const Tiling& t, const Layout& layout, const float* data) : t_(t), layout_(layout), data_(data) {
    const Index size = t.p.batch * layout.sample_stride, reach = layout.channels + kMaxColumns * W;
    safe_ = most(size - reach, 0);
    copy_.resize(2 * reach);
    std::memcpy(copy_.data(), data + safe_, 4 * (size - safe_));
    zeros_ = copy_.data() + (size - safe_);
  }

  // Calls body(depth, pixels, shift) at depths [from, to) of a tile, whose pixels are at pixels[i][j] +
  // shift.
  template <int Side, class Body>
  INLINE void over_depths(Index tile, Index from, Index to, Body body) const {
    Index offsets[Side][Side];
    const float* pixels[Side][Side];
    const Index stride = layout_.depth_stride;
    const bool plain =
        t_.cover(tile, layout_, offsets) && offsets[Side - 1][Side - 1] + (to - 1) * stride < safe_;
    for (Index depth = from; depth < to; ++depth) {
      for (int i = 0; i < Side && (depth == from || !plain); ++i) {
        UNROLL for (int j = 0; j < Side; ++j) {
          const Index at = offsets[i][j] + depth * stride;
          pixels[i][j] = offsets[i][j] < 0 ? zeros_ : at < safe_ ? data_ + at : copy_.data() + (at - safe_);
        }
      }
      body(depth, pixels, plain ? (depth - from) * stride : 0);
    }
  }

 private:
  const Tiling& t_;
  const Layout& layout_;
  const float *data_, *zeros_;
  Index safe_;
  std::vector<float> copy_;
};

// Memory to fetch a little at a time between register tiles, so that the transforms do not wait for it.
class Lookahead {
 public:
  // What a block's tiles add to those above them and to their left.
  template <int Side>
  void add(const Tiling& t, Index block, const Layout& array, Index skip, const float* data) {
    const Index planes = array.depth_stride > array.col_stride ? array.depth : 1;
    for (Index tile = 0; tile < t.tiles_in(block); ++tile) {
      Index offsets[Side][Side];
      t.cover(block * t.block + tile, array, offsets, skip);
      for (auto& row : offsets) {
        if (row[0] < 0) continue;
        int last = Side - 1;
        while (row[last] < 0) --last;
        const Index length = row[last] + array.col_stride - row[0];
        for (Index plane = 0; plane < planes && count_ < kMost; ++plane) {
          const float* start = data + row[0] + plane * array.depth_stride;
          ranges_[count_++] = {start, start + length};
          lines_ += ceil_div(length, 16);
        }
      }
    }
  }
  void spread_over(Index calls) { each_ = least(ceil_div(lines_, calls), 2 * most(W, 8)); }

  INLINE void fetch() {
    for (Index left = each_; left > 0 && next_ < count_;) {
      Range& range = ranges_[next_];
      const float* at = range.at;
      for (; left > 0 && at < range.end; --left, at += 16) __builtin_prefetch(at, 0, 2);
      range.at = at, next_ += at >= range.end;
    }
  }

 private:
  static constexpr Index kMost = 1024;
  struct Range {
    const float *at, *end;
  } ranges_[kMost];
  Index count_ = 0, next_ = 0, lines_ = 0, each_ = 0;
};

}  // namespace msrs
