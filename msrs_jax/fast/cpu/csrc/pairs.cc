// Direct convolution in bfloat16. Two values that add to one sum share a word, which halves the problem.
#include "conv.h"

namespace msrs {
namespace {

constexpr Index kPiece = 1 << 14;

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
  Buffer x(p.batch * p.in_pixels() * half.ci), kernel(half.rows() * p.co), flipped;
  if (p.transposed) pack_panel(p, o.kernel, 0, p.co, flipped.reserve(p.rows() * p.co));
  pair_up(o.x, p.batch * p.in_pixels(), p.ci, 1, x.data(), o.threads);
  pair_up(p.transposed ? flipped.data() : o.kernel, p.taps(), p.ci, p.co, kernel.data(), o.threads);
  direct_forward(half, {x.data(), kernel.data(), o.y, o.bias, o.relu, o.work, o.threads, true});
}

// Samples are paired.
void paired_kernel_grad(const Problem& p, const Operands& o) {
  Problem half = p;
  half.batch = ceil_div(p.batch, 2);
  const Index in = p.in_pixels() * p.ci, out = p.out_pixels() * p.co;
  Buffer x(half.batch * in), dy(half.batch * out);
  pair_up(o.x, 1, p.batch, in, x.data(), o.threads);
  pair_up(o.y, 1, p.batch, out, dy.data(), o.threads);
  direct_kernel_grad(half, {x.data(), o.kernel, dy.data(), nullptr, false, o.work, o.threads, true});
}

}  // namespace msrs
