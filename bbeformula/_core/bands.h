/* The Cholesky factor of a band, and solves with it, four rows at a time.

   LAPACK spends most of its time on copies and calls at the widths that splines have. Here a tile
   of 4 by 12 entries stays in registers while all the rows above it are taken off it.

   The factor is U = L', whose entry (k, i) is u[k * step + i]. At least BAND_PADDING zeros follow
   each row's band, so that a tile may reach over its edge. The diagonal holds reciprocals. */

#include <math.h>
#include <stddef.h>

#define BAND_PADDING 16
#define TILE 12

#if defined(__GNUC__)
#define LANES 4
#define UNROLLED _Pragma("GCC unroll 12")
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#else
#define LANES 1
#define UNROLLED
typedef double Lanes;
#endif

/* LAPACK is faster once a band outgrows the cache, or if these loops have no wide vectors. */
#if defined(HAS_CLONES) || (defined(__GNUC__) && defined(__aarch64__))
#define WIDEST_BAND 512
#else
#define WIDEST_BAND 32
#endif

#define EACH(i, count) UNROLLED for (int i = 0; i < (count); i++)

typedef Lanes Registers[4][TILE / LANES];

/* t[r][c] = x[j + r][c] - sum of U[k][j + r] x[k][c], over the rows k from `first` up to j. */
static inline void reduce_tile(Registers t, int vectors, const double *u, ptrdiff_t step,
                               const double *x, ptrdiff_t down, ptrdiff_t first, ptrdiff_t j) {
    EACH(r, 4) EACH(c, vectors) t[r][c] = ((const Lanes *)(x + (j + r) * down))[c];
    for (ptrdiff_t k = first > 0 ? first : 0; k < j; k++)
        EACH(r, 4) EACH(c, vectors) t[r][c] -= u[k * step + j + r] * ((Lanes *)(x + k * down))[c];
}

/* Solve with the four rows' own triangle, and store the result. */
static inline void finish_tile(Registers t, int vectors, const double *triangle, ptrdiff_t step,
                               double *x, ptrdiff_t down) {
    EACH(r, 4) {
        EACH(k, r) EACH(c, vectors) t[r][c] -= triangle[k * step + r] * t[k][c];
        EACH(c, vectors) t[r][c] *= triangle[r * step + r];
    }
    EACH(r, 4) EACH(c, vectors) ((Lanes *)(x + r * down))[c] = t[r][c];
}

/* Factor the four rows' own corner. Only a division, and no root, delays the next pivot. */
static inline void factor_corner(Registers t, double own[4][4]) {
    double inverse[4];
    EACH(r, 4) EACH(c, 4 / LANES) ((Lanes *)own[r])[c] = t[r][c];
    EACH(r, 4) {
        EACH(k, r) EACH(c, 4 - r) own[r][r + c] -= own[k][r] * own[k][r + c] * inverse[k];
        inverse[r] = 1 / own[r][r];
    }
    EACH(r, 4) {
        own[r][r] = sqrt(inverse[r]);
        EACH(c, 3 - r) own[r][r + 1 + c] *= own[r][r];
    }
}

/* Factor rows j to j + 3 in so many columns from i on. */
static inline void factor_tile(int columns, double *u, ptrdiff_t step, ptrdiff_t width, ptrdiff_t j,
                               ptrdiff_t i, double own[4][4]) {
    Registers t;
    reduce_tile(t, columns / LANES, u, step, u + i, step, i - width + 1, j);
    if (i == j) factor_corner(t, own);
    finish_tile(t, columns / LANES, own[0], 4, u + j * step + i, step);
}

/* Factor in place. The size is a multiple of four. */
static inline void factor_fours(double *u, ptrdiff_t step, ptrdiff_t size, ptrdiff_t width) {
    double own[4][4] = {{0}};
    for (ptrdiff_t j = 0; j < size; j += 4) {
        ptrdiff_t i = j, end = j + 3 + width < size ? j + 3 + width : size;
        for (; i + 8 < end; i += TILE) factor_tile(TILE, u, step, width, j, i, own);
        if (i < end) factor_tile(8, u, step, width, j, i, own);
        EACH(r, 4) EACH(c, r + 1) u[(j + r) * step + j + c] = c == r ? own[r][r] : 0.0;
    }
}

/* Apply the inverse of L to rows j to j + 3 of x, and count the columns that were done. */
static inline ptrdiff_t solve_four_rows(const double *u, ptrdiff_t step, ptrdiff_t width, double *x,
                                        ptrdiff_t down, ptrdiff_t columns, ptrdiff_t j) {
    Registers t;
    ptrdiff_t c = 0;
    for (; c + TILE <= columns; c += TILE) {
        reduce_tile(t, TILE / LANES, u, step, x + c, down, j - width + 1, j);
        finish_tile(t, TILE / LANES, u + j * step + j, step, x + j * down + c, down);
    }
    for (; c + 4 <= columns; c += 4) {
        reduce_tile(t, 4 / LANES, u, step, x + c, down, j - width + 1, j);
        finish_tile(t, 4 / LANES, u + j * step + j, step, x + j * down + c, down);
    }
    return c;
}

/* The same for one column, whose entries are `down` apart. Several sums run side by side. */
static inline void solve_four_entries(const double *u, ptrdiff_t step, ptrdiff_t width, double *x,
                                      ptrdiff_t down, ptrdiff_t j) {
    Lanes sums[4][4 / LANES] = {0};
    double own[4];
    for (ptrdiff_t k = j > width ? (j - width + 1) / 4 * 4 : 0; k < j; k += 4)
        EACH(r, 4) EACH(c, 4 / LANES)
            sums[r][c] += x[(k + r) * down] * ((const Lanes *)(u + (k + r) * step + j))[c];
    EACH(c, 4 / LANES) ((Lanes *)own)[c] = sums[0][c] + sums[1][c] + sums[2][c] + sums[3][c];
    EACH(r, 4) {
        own[r] = x[(j + r) * down] - own[r];
        EACH(k, r) own[r] -= u[(j + k) * step + j + r] * own[k];
        x[(j + r) * down] = own[r] *= u[(j + r) * step + j + r];
    }
}
