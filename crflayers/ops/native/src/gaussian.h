// Separable convolution over a (depth, height, width) grid of rows, with zeros outside it.
#pragma once
#include "narrow.h"
#include "parallel.h"
#include "scratch.h"

namespace crflayers {

struct Grid {
  i64 size[3], radius[3];
  const float* taps[3];  // taps[axis][k] weighs the points at distance k

  i64 padded_width() const { return round_up(size[2], 16); }
  i64 padded(i64 point) const { return point + uint32_t(point) / uint32_t(size[2]) * (padded_width() - size[2]); }

  // Whether whole windows around `count` points cost less than the two passes over all `points`.
  bool are_windows_quicker(i64 count, i64 points) const {
    const double across = 2. * radius[2] + 1, down = 2. * radius[1] + 1;
    return size[0] == 1 && count * across * down <= points * (across + down) / 2;
  }
};

inline void scale_rows(const float* in, const float* scale, i64 count, i64 channels, float* out) {
  if (!scale) return void(std::copy_n(in, count * channels, out));
  i64 done = 0;
  if_narrow(channels, [&](auto K) {
    for (; done + LANES <= count; done += LANES) {
      for (int j = 0; j < K(); ++j)
        store(out + done * K + j * LANES, per_float<K()>(load(scale + done), j) * load(in + done * K + j * LANES));
    }
  });
  for_panels(channels, [=](auto panel) {
    for (i64 p = done; p < count; ++p) {
      const float factor = scale[p];
      UNROLL for (int k = 0; k < panel.count; ++k) {
        const i64 at = p * panel.pitch(channels) + panel.at[k];
        store(out + at, factor * load<decltype(panel)::width>(in + at));
      }
    }
  });
}

// Convolves along the depth, which leaves planes for GaussianStrip.
inline void convolve_depth(const Grid& grid, const float* in, const float* scale, i64 batch, i64 channels, int threads,
                           float* out) {
  const i64 depth = grid.size[0], plane = grid.size[1] * grid.size[2], grain = ceil_div(1024, channels),
            parts = ceil_div(plane, grain);
  parallel_tasks(threads, batch * parts * depth, [&](i64 task) {
    const i64 z = task % depth, begin = task / depth % parts * grain, count = std::min(grain, plane - begin);
    const i64 first = task / depth / parts * depth * plane + begin;
    Scratch<float> scaled(count * channels);
    float* __restrict sum = out + (first + z * plane) * channels;
    std::fill_n(sum, count * channels, 0.f);
    for (i64 other = std::max<i64>(0, z - grid.radius[0]); other <= std::min(depth - 1, z + grid.radius[0]); ++other) {
      const i64 point = first + other * plane;
      scale_rows(in + point * channels, scale ? scale + point : nullptr, count, channels, scaled);
      const float tap = grid.taps[0][std::abs(other - z)], *row = scaled;
      for (i64 i = 0; i < count * channels; ++i) sum[i] += tap * row[i];
    }
  });
}

// Yields the convolved lines of a strip of one plane, top to bottom. A ring holds the horizontally
// convolved lines that the vertical pass still needs.
class GaussianStrip {
 public:
  static constexpr int LINES = 4;  // computed together, so that they share their loads
  static constexpr int VECTORS = LANES == 16 ? 4 : 2, SPAN = VECTORS * LANES;

  GaussianStrip(const Grid& grid, const float* plane, const float* scale, i64 channels, i64 top, i64 left, i64 width)
      : grid(grid),
        plane(plane),
        scale(scale),
        channels(channels),
        top(top),
        left(left),
        width(width),
        length(round_up(width * channels, SPAN)),
        pitch(length + 16),
        ring_size(std::min(2 * grid.radius[1] + LINES, grid.size[1])),
        next_input(std::max<i64>(0, top - grid.radius[1])),
        padded(length + 2 * grid.radius[2] * channels),
        ring(ring_size * pitch),
        lines(LINES * pitch) {
    std::fill_n(&padded[0], length + 2 * grid.radius[2] * channels, 0.f);
  }

  bool goes_on_with(const float* other_plane, i64 y, i64 other_left) const {
    return other_plane == plane && y == next_output && other_left == left;
  }

  // Lines must be asked for in order.
  float* line(i64 y) {
    next_output = y + 1;
    if ((y - top) % LINES == 0) {
      const i64 stop = std::min(grid.size[1], y + LINES + grid.radius[1]);
      for (; next_input < stop; ++next_input) convolve_across(next_input);
      convolve_down(y, std::max<i64>(0, y - grid.radius[1]), stop);
    }
    return lines + (y - top) % LINES * pitch;
  }

 private:
  const Grid& grid;
  const float *plane, *scale;
  const i64 channels, top, left, width, length, pitch, ring_size;
  i64 next_input, next_output = top;
  Scratch<float> padded, ring, lines;

  void convolve_across(i64 y) {
    const i64 radius = grid.radius[2], begin = std::max<i64>(0, left - radius),
              end = std::min(grid.size[2], left + width + radius);
    const i64 point = y * grid.size[2] + begin, step = channels, total = length;
    scale_rows(plane + point * step, scale ? scale + point : nullptr, end - begin, step,
               padded + (begin - left + radius) * step);
    const float *centre = padded + radius * step, *taps = grid.taps[2];
    float* out = ring + y % ring_size * pitch;
    const float* next_line = plane + (y + 1 < grid.size[1] ? point + grid.size[2] : point) * step;
    for (i64 i = 0; i < total; i += SPAN) {
      Floats sum[VECTORS];
      UNROLL for (int v = 0; v < SPAN; v += 16) prefetch_far(next_line, i + v);
      UNROLL for (int v = 0; v < VECTORS; ++v) sum[v] = taps[0] * load(centre + i + v * LANES);
      for (i64 k = 1; k <= radius; ++k) {
        UNROLL for (int v = 0; v < VECTORS; ++v) sum[v] +=
            taps[k] * (load(centre + i + v * LANES - k * step) + load(centre + i + v * LANES + k * step));
      }
      UNROLL for (int v = 0; v < VECTORS; ++v) store(out + i + v * LANES, sum[v]);
    }
  }

  void convolve_down(i64 y, i64 begin, i64 end) {
    Scratch<float> taps((end - begin) * LINES);
    Scratch<const float*> inputs(end - begin);
    for (i64 other = begin; other < end; ++other) {
      inputs[other - begin] = ring + other % ring_size * pitch;
      for (int j = 0; j < LINES; ++j) {
        const i64 distance = std::abs(other - y - j);
        taps[(other - begin) * LINES + j] = distance <= grid.radius[1] ? grid.taps[1][distance] : 0.f;
      }
    }
    for (i64 i = 0; i < length; i += SPAN) {
      Floats sum[LINES][VECTORS] = {};
      for (i64 k = 0; k < end - begin; ++k) {
        UNROLL for (int v = 0; v < VECTORS; ++v) {
          const Floats value = load(inputs[k] + i + v * LANES);
          UNROLL for (int j = 0; j < LINES; ++j) sum[j][v] += taps[k * LINES + j] * value;
        }
      }
      UNROLL for (int j = 0; j < LINES; ++j) {
        UNROLL for (int v = 0; v < VECTORS; ++v) store(lines + j * pitch + i + v * LANES, sum[j][v]);
      }
    }
  }
};

}  // namespace crflayers
