// Convolution for too few channels to fill a vector: each lane holds a different sample of the batch.
// A task interleaves a band of rows from W samples, so every load is aligned and padding is still skipped.
#include "conv.h"

namespace msrs {
namespace {

constexpr Index kChunk = 192;

// Reads `size` floats from each of `samples` arrays that lie `stride` apart. Spare lanes repeat the last.
void interleave(const float* from, Index stride, Index samples, Index size, Vec* to) {
  Index at = 0;
  for (; at + W <= size; at += W) {
    Vec block[W];
    UNROLL for (int i = 0; i < W; ++i)
      block[i] = load(from + least(i, samples - 1) * stride + at);
    transpose(block);
    UNROLL for (int i = 0; i < W; ++i)
      to[at + i] = block[i];
  }
  for (; at < size; ++at)
    for (int i = 0; i < W; ++i) to[at][i] = from[least(i, samples - 1) * stride + at];
}

void separate(const Vec* from, Index stride, Index samples, Index size, float* to) {
  Index at = 0;
  for (; at + W <= size; at += W) {
    Vec block[W];
    UNROLL for (int i = 0; i < W; ++i)
      block[i] = from[at + i];
    transpose(block);
    UNROLL for (int i = 0; i < W; ++i) {
      if (i < samples) store(to + i * stride + at, block[i]);
    }
  }
  for (; at < size; ++at)
    for (Index i = 0; i < samples; ++i) to[i * stride + at] = from[at][i];
}

// Output rows [first, end) of W samples, and the input rows that they read.
struct Band {
  const Problem& p;
  Index in_row, out_row, sample, samples, first, end, in_first, in_end;

  static Index height(const Problem& p) {
    const Index row = (p.in_pixels() * p.ci + p.out_pixels() * p.co) / p.axis[0].out + 1;
    return clamp((1 << 16) / (W * row) / 12 * 12, 12, 1 << 12);
  }
  static Index count(const Problem& p) { return ceil_div(p.batch, W) * ceil_div(p.axis[0].out, height(p)); }

  Band(const Problem& p, Index index) : p(p) {
    const Axis& axis = p.axis[0];
    const Index rows = height(p), bands = ceil_div(axis.out, rows);
    in_row = p.in_pixels() / axis.in * p.ci, out_row = p.out_pixels() / axis.out * p.co;
    sample = index / bands * W, samples = least(W, p.batch - sample);
    first = index % bands * rows, end = least(axis.out, first + rows);
    const Index reach = (end - 1) * axis.stride - axis.pad + (axis.taps - 1) * axis.dilation;
    in_first = clamp((first * axis.stride - axis.pad) / axis.spread, 0, axis.in);
    in_end = clamp(reach / axis.spread + 1, in_first, axis.in);
  }

  Index out_size() const { return (end - first) * out_row; }
  Index out_stride() const { return p.axis[0].out * out_row; }
  Index out_offset() const { return sample * out_stride() + first * out_row; }

  const Vec* read_input(const float* x) const {
    const Index size = (in_end - in_first) * in_row, stride = p.axis[0].in * in_row;
    Vec* lanes = vectors(scratch(0, (size + 1) * W));
    interleave(x + sample * stride + in_first * in_row, stride, samples, size, lanes);
    return lanes;
  }

  // Calls body(box, pixels, count) for the band's pixels, with offsets from the band's own start.
  template <class Body>
  void over_chunks(const Plan& plan, Body body) const {
    const Axis& axis = p.axis[0];
    Step pixels[kChunk + kMaxRows];
    for (const Box& box : plan) {
      const Run& rows = box.run[0];
      const Index from = ceil_div(most(first - rows.first, 0), axis.spread);
      const Index to = least(rows.count, ceil_div(most(end - rows.first, 0), axis.spread));
      if (from >= to) continue;
      const Run inside{rows.first + from * axis.spread - first, to - from,
                       rows.source + from * axis.stride - in_first};
      const Run run[3] = {inside, box.run[1], box.run[2]};
      const Index total = inside.count * run[1].count * run[2].count;
      for (Index at = 0; at < total; at += kChunk) {
        const Index count = least(kChunk, total - at);
        locate(p, run, 1, at, count, pixels);
        body(box, pixels, count);
      }
    }
  }
};

template <int N>
void forward_chunk(const Box& box, const Step* pixels, Index count, const Vec* x, const float* panel,
                   const float* bias, bool rectify, Index columns, Vec* y) {
  constexpr int M = tile_rows(N);
  const Step *steps = box.steps.data(), *end = steps + box.steps.size();
  for (Index at = 0; at < count; at += M) {
    const Vec* rows[M];
    UNROLL for (int i = 0; i < M; ++i)
      rows[i] = x + pixels[at + i].a;
    Vec sum[M][N];
    multiply(rows, panel, steps, end, sum);
    UNROLL for (int j = 0; j < N; ++j) {
      if (j >= columns) break;
      UNROLL for (int i = 0; i < M; ++i) {
        Vec value = sum[i][j] + bias[j];
        y[pixels[at + i].b + j] = rectify ? relu(value) : value;
      }
    }
  }
}

template <int N>
void forward(const Problem& p, const Operands& o) {
  const Index panels = ceil_div(p.co, N), panel_size = p.rows() * N;
  const auto plan = plan_for(p, N);
  Buffer packed(panels * panel_size);
  for (Index panel = 0; panel < panels; ++panel)
    pack_panel(p, o.kernel, panel * N, N, packed.data() + panel * panel_size);
  o.threads.run(Band::count(p), o.work, [&](Index index) {
    const Band band(p, index);
    const Vec* x = band.read_input(o.x);
    Vec* y = vectors(scratch(1, band.out_size() * W));
    band.over_chunks(*plan, [&](const Box& box, Step* pixels, Index count) {
      for (Index i = count; i % tile_rows(N); ++i) pixels[i] = pixels[i - 1];
      for (Index first = 0; first < p.co; first += N)
        forward_chunk<N>(box, pixels, count, x, packed.data() + first * p.rows(), o.bias + first, o.relu,
                         p.co - first, y + first);
    });
    separate(y, band.out_stride(), band.samples, band.out_size(), o.y + band.out_offset());
  });
}

template <int N>
void kernel_grad_chunk(const Box& box, const Step* pixels, Index count, const Vec* x, const Vec* dy,
                       Vec* panel) {
  constexpr int M = tile_rows(N);
  const Step* taps = box.steps.data();
  const Index total = box.steps.size();
  for (Index at = 0; at < total; at += M) {
    const Vec* rows[M];
    UNROLL for (int i = 0; i < M; ++i)
      rows[i] = x + taps[least(at + i, total - 1)].a;
    Vec sum[M][N];
    multiply(rows, dy, pixels, pixels + count, sum);
    UNROLL for (int i = 0; i < M; ++i) {
      if (at + i >= total) break;
      UNROLL for (int j = 0; j < N; ++j)
        panel[taps[at + i].b + j] += sum[i][j];
    }
  }
}

template <int N>
void kernel_grad(const Problem& p, const Operands& o) {
  const Index panels = ceil_div(p.co, N), panel_size = p.rows() * N, size = panels * panel_size;
  const auto plan = plan_for(p, N);
  const Index bands = Band::count(p), slices = least(bands, 32);
  Slices result(p, o.kernel, slices);
  o.threads.run(slices, o.work, [&](Index slice) {
    Vec* sums = vectors(scratch(2, size * W));
    float* totals = scratch(3, size);
    std::memset(totals, 0, 4 * size);
    for (Index index = bands * slice / slices; index < bands * (slice + 1) / slices; ++index) {
      const Band band(p, index);
      const Vec* x = band.read_input(o.x);
      // A ragged panel reads past the last channel, into columns that are then dropped.
      Vec* dy = vectors(scratch(1, (band.out_size() + N) * W));
      interleave(o.y + band.out_offset(), band.out_stride(), band.samples, band.out_size(), dy);
      std::memset(dy + band.out_size(), 0, N * sizeof(Vec));
      std::memset(sums, 0, size * sizeof(Vec));
      band.over_chunks(*plan, [&](const Box& box, const Step* pixels, Index count) {
        for (Index panel = 0; panel < panels; ++panel)
          kernel_grad_chunk<N>(box, pixels, count, x, dy + panel * N, sums + panel * panel_size);
      });
      for (Index i = 0; i < size; ++i)
        for (Index lane = 0; lane < band.samples; ++lane) totals[i] += sums[i][lane];
    }
    for (Index panel = 0; panel < panels; ++panel)
      result.put(slice, panel * N, N, totals + panel * panel_size);
  });
  result.add_up(o.threads);
}

}  // namespace

void lanes_forward(const Problem& p, const Operands& o) {
  with_columns(tile_columns(p.co), [&](auto n) { forward<n()>(p, o); });
}

void lanes_kernel_grad(const Problem& p, const Operands& o) {
  with_columns(tile_columns(p.co), [&](auto n) { kernel_grad<n()>(p, o); });
}

}  // namespace msrs
