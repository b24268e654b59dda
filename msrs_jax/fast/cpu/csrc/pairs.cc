// Direct convolution in bfloat16. Two values that add to one sum share a word, which halves the problem.
#include "conv.h"

namespace msrs {
namespace {

constexpr Index kPiece = 1 << 14;
constexpr Index kGroup = 1 << 21;  // words that are paired at a time: more would be fresh memory on every call

// Near-equal groups of samples, of `size` words each.
Index group_of(Index samples, Index size) { return ceil_div(samples, ceil_div(samples, most(kGroup / size, 1))); }

// From (outer, count, inner) to (outer, half of count, inner) words. An odd one out is paired with zero.
void pair_up(const float* from, Index outer, Index count, Index inner, float* to, const Threads& threads) {
  const Index half = ceil_div(count, 2) * inner, rest = count * inner - half;
  const Index pieces = ceil_div(half, kPiece), each = most(kPiece / half, 1);
  threads.run(ceil_div(outer, each) * pieces, outer * half, [&](Index task) {
    const Index first = task / pieces * each, start = task % pieces * kPiece;
    for (Index i = first; i < least(outer, first + each); ++i)
      for (Index at = start; at < least(half, start + kPiece); at += W) {
        const float* low = from + i * count * inner + at;
        const Vec high = at < rest ? load_first(low + half, rest - at) : Vec{};
        store_first(to + i * half + at, paired(load_first(low, half - at), high), half - at);
      }
  });
}

}  // namespace

// Channels are paired.
void paired_forward(const Problem& p, const Operands& o) {
  Problem half = p;
  half.ci = ceil_div(p.ci, 2), half.transposed = false;
  const Index group = group_of(p.batch, p.in_pixels() * half.ci);
  Buffer x(group * p.in_pixels() * half.ci), kernel(half.rows() * p.co), flipped;
  if (p.transposed) pack_panel(p, o.kernel, 0, p.co, flipped.reserve(p.rows() * p.co));
  pair_up(p.transposed ? flipped.data() : o.kernel, p.taps(), p.ci, p.co, kernel.data(), o.threads);
  for (Index first = 0; first < p.batch; first += group) {
    half.batch = least(group, p.batch - first);
    pair_up(o.x + first * p.in_pixels() * p.ci, half.batch * p.in_pixels(), p.ci, 1, x.data(), o.threads);
    float* y = o.y + first * p.out_pixels() * p.co;
    direct_forward(half, {x.data(), kernel.data(), y, o.bias, o.relu, o.work, o.threads, true});
  }
}

// Samples are paired.
void paired_kernel_grad(const Problem& p, const Operands& o) {
  const Index in = p.in_pixels() * p.ci, out = p.out_pixels() * p.co, size = p.rows() * p.co;
  const Index group = 2 * group_of(ceil_div(p.batch, 2), most(in, out));
  Buffer x(group / 2 * in), dy(group / 2 * out), part(group < p.batch ? size : 0);
  for (Index first = 0; first < p.batch; first += group) {
    const Index samples = least(group, p.batch - first);
    Problem half = p;
    half.batch = ceil_div(samples, 2);
    pair_up(o.x + first * in, 1, samples, in, x.data(), o.threads);
    pair_up(o.y + first * out, 1, samples, out, dy.data(), o.threads);
    float* sums = first ? part.data() : o.kernel;
    direct_kernel_grad(half, {x.data(), sums, dy.data(), nullptr, false, o.work, o.threads, true});
    for (Index i = 0; first && i < size; i += W)
      store_first(o.kernel + i, load_first(o.kernel + i, size - i) + load_first(part.data() + i, size - i), size - i);
  }
}

}  // namespace msrs
