// Finds the few rows that matter. Most rows of a projection's gradient are zero, and most of its output stay as they
// were.
#pragma once
#include "gaussian.h"
#include "spans.h"

namespace crflayers {

// The end of the run of rows of zeros that starts at `point`, or a vector's length before that.
INLINE i64 skip_zeros(const float* rows, i64 channels, i64 point, i64 end) {
  i64 i = point * channels;
  while (i + LANES <= end * channels && !any(load(rows + i) != 0.f)) i += LANES;
  return i == point * channels ? point : i / channels;
}

// The points, ascending, with a float for which holds(at) is true. at(array) reads a vector of floats.
template <class F> std::vector<i32> points_where(i64 points, i64 channels, int threads, F holds) {
  const i64 grain = 1 << 14;
  std::vector<std::vector<i32>> parts(ceil_div(points, grain));
  parallel_ranges(threads, points, grain, [&](i64 begin, i64 end) {
    std::vector<i32>& found = parts[begin / grain];
    const i64 first = begin * channels, size = (end - begin) * channels;
    i64 passed = 0;
    const auto holds_from = [&](i64 i) INLINED {
      return holds([=](const float* array) INLINED { return load_some(array + first + i, size - i); });
    };
    for_lanes_where(size, holds_from, [&](i64 i) {
      if (i >= passed) found.push_back(i32(begin + i / channels)), passed = (found.back() - begin + 1) * channels;
    });
  });
  std::vector<i32> all;
  for (const std::vector<i32>& part : parts) all.insert(all.end(), part.begin(), part.end());
  return all;
}

// Convolves a few rows of one line of a plane: across as they are added, from left to right, and then down.
class SparseLine {
 public:
  SparseLine(const Grid& grid, i64 channels)
      : grid(grid),
        channels(channels),
        radius(grid.radius[2]),
        window((2 * radius + 1) * channels),
        length(grid.padded_width() * channels),
        margin(round_up(radius * channels + LANES, 16)),
        taps(window + LANES),
        sums(length + 2 * margin) {
    for (i64 i = 0; i < window + LANES; ++i) taps[i] = i < window ? grid.taps[2][std::abs(i / channels - radius)] : 0.f;
    std::fill_n(&sums[0], length + 2 * margin, 0.f);
  }

  void add(i64 x, float scale, const float* row) {
    const i64 left = (x - radius) * channels;
    float* to = sums + margin + left;
    i64 done = 0;
    if_narrow(channels, [&](auto K) {
      const Floats repeated = scale * repeated_row<K()>(row);
      for (; done < window; done += LANES) {
        const Floats tap = load(taps + done), sum = load(to + done);
        store(to + done, tap == 0.f ? sum : sum + tap * repeated);  // a NaN stays within its window
      }
    });
    for (; done < window; done += channels) add_scaled(to + done, scale * taps[done], row, channels);
    const i64 begin = std::max<i64>(left, 0) / LANES * LANES, end = std::min(round_up(left + window, LANES), length);
    if (spans.empty() || begin > spans.back().second) spans.emplace_back(begin, end);
    spans.back().second = end;
  }

  // Adds this line, which is line y, to `out`, which holds the padded lines [top, bottom), and empties it.
  void flush(i64 y, i64 top, i64 bottom, float* out) {
    const i64 first = std::max(top, y - grid.radius[1]), stop = std::min(bottom, y + grid.radius[1] + 1);
    for (const auto& [begin, end] : spans) {
      float* from = sums + margin;
      for (i64 line = first; line < stop; ++line) {
        const float tap = grid.taps[1][std::abs(line - y)];
        float* to = out + (line - top) * length;
        for (i64 i = begin, last = end; i < last; i += LANES) store(to + i, load(to + i) + tap * load(from + i));
      }
      std::fill(from + begin, from + end, 0.f);
    }
    spans.clear();
  }

 private:
  const Grid& grid;
  const i64 channels, radius, window, length, margin;
  Scratch<float> taps, sums;               // one tap per float; the margins of the sums are never read
  std::vector<std::pair<i64, i64>> spans;  // of the floats that were added to
};

}  // namespace crflayers
