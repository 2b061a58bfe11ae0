/* The Poisson contact map, with points on the inner loop so that the compiler vectorises exp. */
#include <math.h>

enum { TILE = 256 };

void contact_map(long points, long steps, const double *restrict m1, const double *restrict g,
                 double *restrict y) {
#pragma omp parallel for schedule(dynamic)
    for (long first = 0; first < points; first += TILE) {
        long last = first + TILE < points ? first + TILE : points;
        for (long t = 0; t < steps; t++) {
#pragma omp simd
            for (long i = first; i < last; i++)
                y[i] = (1 - g[i]) * y[i] + (1 - y[i]) * (1 - exp(-m1[i] * y[i]));
        }
    }
}
