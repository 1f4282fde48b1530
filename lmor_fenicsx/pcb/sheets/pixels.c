// Loops over the pixels of a board's layer. Images are stored with y as the fast axis.

#include <math.h>
#include <stdint.h>
#include <string.h>

// BEGIN EXPORTS
void cover_pixels(int count, const double *edges, int left, int top, int nx, int ny,
                  double *slopes, uint8_t *image);
void assign_pixels(int nx, int ny, const uint8_t *image, const int32_t *labels, int32_t *owners,
                   uint8_t *rims);
void add_pixel_moments(int nx, int ny, int side, const uint8_t *weights, const int32_t *owners,
                       const int32_t *labels, const double *table, double *moments);
// END EXPORTS

enum { MARGIN = 2, SOLID = 128 };

// The integral of clamp(y, 0, 1) from minus infinity to y.
static inline double ramp_integral(double y) { return y <= 0 ? 0 : y < 1 ? y * y / 2 : y - 0.5; }

// A part of an edge, `width` wide, covers all that lies beyond it in one row of pixels. The row
// takes the differences of that cover from pixel to pixel.
static void add_part(double *row, int ny, double low, double high, double width) {
    if (low >= ny) return;
    if (high <= 0) {
        row[0] += width;
        return;
    }
    int first = low < 0 ? 0 : (int)low, last = high < ny - 1 ? (int)high + 1 : ny - 1;
    double before = 0;
    for (int y = first; y <= last; y++) {
        double share = high - low < 1e-7
                           ? fmin(fmax(y + 1 - low, 0), 1)
                           : (ramp_integral(y + 1 - low) - ramp_integral(y + 1 - high)) / (high - low);
        row[y] += width * (share - before);
        before = share;
    }
}

// The share of each pixel, from 0 to 255, that counter-clockwise rings enclose. An edge is four
// numbers: its start and its end, in pixels. `slopes` is work space of the image's size.
void cover_pixels(int count, const double *edges, int left, int top, int nx, int ny,
                  double *slopes, uint8_t *image) {
    memset(slopes, 0, sizeof(double) * nx * ny);
    for (const double *edge = edges; edge < edges + 4 * (int64_t)count; edge += 4) {
        double x0 = edge[0] - left, y0 = edge[1] - top, x1 = edge[2] - left, y1 = edge[3] - top;
        double from = fmax(fmin(x0, x1), 0), to = fmin(fmax(x0, x1), nx);
        if (!(from < to)) continue;
        double slope = (y1 - y0) / (x1 - x0), sign = x1 > x0 ? 1 : -1;
        for (int x = (int)from; x < to; x++) {
            double a = fmax(x, from), b = fmin(x + 1, to);
            double ya = y0 + slope * (a - x0), yb = y0 + slope * (b - x0);
            add_part(slopes + (int64_t)x * ny, ny, fmin(ya, yb), fmax(ya, yb), sign * (b - a));
        }
    }
    for (int64_t row = 0; row < (int64_t)nx * ny; row += ny) {
        double cover = 0.5001;  // rounds, and away from the ties that round-off would decide
        for (int y = 0; y < ny; y++) {
            cover += 255 * slopes[row + y];
            image[row + y] = cover < 0 ? 0 : cover > 255 ? 255 : (uint8_t)cover;
        }
    }
}

// For an image (nx, ny) with a margin, and the labels within that margin. A solid pixel owns
// itself, and any other that is covered at all belongs to its fullest neighbour, if that is solid.
// `owners` gets the owner's place in `labels`, or -1. `rims` gets the length of the shape's edge at
// each pixel, in 64ths of a pixel.
void assign_pixels(int nx, int ny, const uint8_t *image, const int32_t *labels, int32_t *owners,
                   uint8_t *rims) {
    static const int steps[8][2] = {{-1, 0}, {1, 0}, {0, -1}, {0, 1},
                                    {-1, -1}, {-1, 1}, {1, -1}, {1, 1}};
    int mx = nx - 2 * MARGIN, my = ny - 2 * MARGIN;
    memset(owners, -1, sizeof(int32_t) * nx * ny);
    memset(rims, 0, (size_t)nx * ny);
    for (int x = 1; x < nx - 1; x++)
        for (int y = 1; y < ny - 1; y++) {
            int fullest = image[x * ny + y], a = x, b = y;
            if (fullest && fullest < SOLID)
                for (int k = 0; k < 8; k++) {
                    int i = x + steps[k][0], j = y + steps[k][1];
                    if (image[i * ny + j] > fullest) fullest = image[i * ny + j], a = i, b = j;
                }
            a -= MARGIN, b -= MARGIN;
            if (a >= 0 && a < mx && b >= 0 && b < my && labels[a * my + b] >= 0)
                owners[x * ny + y] = a * my + b;
        }
    for (int x = 0; x < nx - 1; x++)
        for (int at = x * ny; at < (x + 1) * ny - 1; at++) {
            int rising = image[at + ny + 1] - image[at], falling = image[at + ny] - image[at + 1];
            if (!rising && !falling) continue;
            int corners[3] = {at + 1, at + ny, at + ny + 1}, fullest = at;
            for (int k = 0; k < 3; k++)
                if (image[corners[k]] > image[fullest]) fullest = corners[k];
            double length = sqrt((rising * rising + falling * falling) / 2.0) / 255;
            rims[fullest] += (uint8_t)(64 * length + 0.5);
        }
}

// moments[label, a, b] += weight table[x, a] table[y, b] over the pixels, where (x, y) is the
// owner's place in its cell of `side` x `side` pixels.
void add_pixel_moments(int nx, int ny, int side, const uint8_t *weights, const int32_t *owners,
                       const int32_t *labels, const double *table, double *moments) {
    uint32_t my = ny - 2 * MARGIN;
    for (int at = 0; at < nx * ny;) {
        if (!weights[at] || owners[at] < 0) {
            at++;
            continue;
        }
        // A run of owners that follow each other in one cell shares the factor along x.
        uint32_t owner = owners[at], x = owner / my % side, y = owner % my % side;
        int32_t label = labels[owner];
        double run[3] = {0, 0, 0};
        do
            for (int b = 0; b < 3; b++) run[b] += weights[at] * table[3 * y + b];
        while (++at, ++y < (uint32_t)side && owners[at] == (int32_t)++owner && labels[owner] == label);
        for (int a = 0; a < 3; a++)
            for (int b = 0; b < 3; b++) moments[9 * label + 3 * a + b] += table[3 * x + a] * run[b];
    }
}
