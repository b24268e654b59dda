// The matrices of Winograd's F(M, R), worked out at compile time: y = A'[(G kernel) * (B' x)].
#pragma once

#include "simd.h"

namespace msrs {

template <int Rows, int Columns>
struct Matrix {
  static constexpr int rows = Rows, columns = Columns;
  float at[Rows][Columns] = {};

  constexpr Matrix<Columns, Rows> transposed() const {
    Matrix<Columns, Rows> result;
    for (int i = 0; i < Rows; ++i)
      for (int j = 0; j < Columns; ++j) result.at[j][i] = at[i][j];
    return result;
  }
};

// The finite interpolation points; the last is infinity. For six, these lose fewer digits than 0, ±1, ±2.
constexpr double point(int size, int i) {
  constexpr double four[] = {0, 1, -1}, six[] = {0, 0.625, -0.625, 1.5, -1.5};
  constexpr double eight[] = {0, 1, -1, 0.5, -0.5, 2, -2};
  return size == 4 ? four[i] : size == 6 ? six[i] : eight[i];
}

// Evaluates a polynomial of `Terms` coefficients at each point; if `scaled`, over its Lagrange denominator.
template <int Size, int Terms>
constexpr Matrix<Size, Terms> evaluation(bool scaled) {
  Matrix<Size, Terms> result;
  for (int i = 0; i < Size - 1; ++i) {
    double value = 1;
    for (int k = 0; scaled && k < Size - 1; ++k) value /= k == i ? 1 : point(Size, i) - point(Size, k);
    for (int j = 0; j < Terms; ++j, value *= point(Size, i)) result.at[i][j] = value;
  }
  result.at[Size - 1][Terms - 1] = 1;
  return result;
}

// Row i holds the coefficients of the product of (x - p) over every finite point p but the i-th.
template <int Size>
constexpr Matrix<Size, Size> interpolation() {
  Matrix<Size, Size> result;
  for (int i = 0; i < Size; ++i) {
    double terms[Size] = {1};
    for (int k = 0; k < Size - 1; ++k)
      for (int j = Size - 1; k != i && j >= 0; --j)
        terms[j] = (j ? terms[j - 1] : 0) - point(Size, k) * terms[j];
    for (int j = 0; j < Size; ++j) result.at[i][j] = terms[j];
  }
  return result;
}

template <int M, int R>
struct Winograd {
  static constexpr int tile = M, taps = R, size = M + R - 1, points = size * size;
  static constexpr auto input = interpolation<size>();
  static constexpr auto kernel = evaluation<size, R>(true);
  static constexpr auto output_grad = evaluation<size, M>(false);
  static constexpr auto output = output_grad.transposed();
  static constexpr auto kernel_grad = kernel.transposed();
};

// One row of T times a column of vectors. Once unrolled, zeros and ones cost nothing.
template <const auto& T, int Columns>
INLINE Vec row_times(int row, const Vec (&column)[Columns]) {
  int start = -1;
  UNROLL for (int j = 0; j < Columns; ++j) {
    if (T.at[row][j] == 1 || (start < 0 && T.at[row][j] != 0)) start = j;
  }
  Vec sum = T.at[row][start] * column[start];
  UNROLL for (int j = 0; j < Columns; ++j) {
    if (j != start && T.at[row][j] != 0) sum += T.at[row][j] * column[j];
  }
  return sum;
}

// T X T', where read(i, j) gives X and write(i, j, value) takes the result.
template <const auto& T, class Read, class Write>
INLINE void transform(Read read, Write write) {
  constexpr int rows = T.rows, columns = T.columns;
  Vec half[rows][columns];
  ROLLED for (int j = 0; j < columns; ++j) {
    Vec column[columns];
    UNROLL for (int i = 0; i < columns; ++i)
      column[i] = read(i, j);
    UNROLL for (int i = 0; i < rows; ++i)
      half[i][j] = row_times<T>(i, column);
  }
  ROLLED for (int i = 0; i < rows; ++i) {
    Vec row[columns];
    UNROLL for (int j = 0; j < columns; ++j)
      row[j] = half[i][j];
    UNROLL for (int j = 0; j < rows; ++j)
      write(i, j, row_times<T>(j, row));
  }
}

}  // namespace msrs
