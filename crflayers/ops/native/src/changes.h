// A projected message that follows from the last one. Once a projection has made most points certain, few change in
// an iteration. Only those are splatted and convolved, and only points whose margin that can overturn are revisited.
#pragma once
#include <numeric>

#include "message.h"
#include "sparse.h"

namespace crflayers {

// The most by which a change of `row` moves the score of one label against another's.
template <class T, class Row> INLINE T spread_of(const Row& row, const float* mix, i64 channels) {
  T low = row[0] * mix[0], high = low;
  for (i64 c = 1; c < channels; ++c) {
    const T score = row[c] * mix[c];
    low = score < low ? score : low, high = score > high ? score : high;
  }
  return high - low;
}

// to += factor * from. If both arrays have `room`, whole vectors are added, and `from` must end in zeros.
INLINE void add_scaled(float* to, float factor, const float* from, i64 count, bool room) {
  if (room)
    for (i64 i = 0; i < count; i += LANES) store(to + i, load(to + i) + factor * load(from + i));
  else
    for (i64 i = 0; i < count; ++i) to[i] += factor * from[i];
}

class ChangedMessage {
 public:
  ChangedMessage(const Message& m, const float* previous, const std::vector<i32>& changed)
      : m(m),
        lattice(*m.lattice),
        grid(*m.grid),
        history(*m.history),
        channels(m.channels),
        previous(previous),
        changed(changed),
        vertex_drift(lattice.vertex_count + LANES) {}

  void pass(int threads) {
    update_vertices(threads);
    parallel_ranges(threads, grid.size[1], ceil_div(1 << 13, grid.size[2]), [&](i64 top, i64 bottom) {
      const i64 begin = top * grid.size[2], end = bottom * grid.size[2];
      Scratch<float> grid_drift(end - begin);
      std::fill_n(&grid_drift[0], end - begin, 0.f);
      convolve_changes(top, bottom, grid_drift);
      lattice.with_corners([&](auto corners) { revisit<corners()>(begin, end, grid_drift); });
    });
  }

 private:
  const Message& m;
  const Lattice& lattice;
  const Grid& grid;
  const History& history;
  const i64 channels;
  const float* previous;
  const std::vector<i32>& changed;
  Scratch<float> vertex_drift;

  void change_of(i64 point, const Weighting& w, float* row) const {
    const float scale = w.pre ? w.pre[point] : 1.f;
    for (i64 c = 0, at = point * channels; c < channels; ++c) row[c] = (m.values[at + c] - previous[at + c]) * scale;
  }

  void update_vertices(int threads) {
    // The changed entries, by the run of vertices that they fall in.
    constexpr i64 RUN = 64;
    std::vector<i32> starts(lattice.vertex_count / RUN + 3), entries(changed.size() * lattice.corners);
    auto for_entries = [&](auto use) {
      for (const i64 point : changed)
        for (i64 e = point * lattice.corners; e < (point + 1) * lattice.corners; ++e)
          use(i32(e), lattice.vertices[e] / RUN);
    };
    for_entries([&](i32, i64 run) { ++starts[run + 2]; });
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for_entries([&](i32 entry, i64 run) { entries[starts[run + 1]++] = entry; });
    const BlurredVertices changes(lattice, channels, threads, [&](i64 begin, i64 end, float* out) {
      Scratch<float> row(channels);
      std::fill_n(out, (end - begin) * channels, 0.f);
      for (i64 i = starts[begin / RUN]; i < starts[(end - 1) / RUN + 1]; ++i) {
        const i64 vertex = lattice.vertices[entries[i]];
        if (vertex < begin || vertex >= end) continue;
        change_of(entries[i] / i32(lattice.corners), m.of_lattice, row);
        for (i64 c = 0; c < channels; ++c) out[(vertex - begin) * channels + c] += lattice.weights[entries[i]] * row[c];
      }
    });
    const i64 block = points_per_block(channels);
    parallel_ranges(threads, lattice.vertex_count, 8 * block, [&](i64 begin, i64 end) {
      const Planes planes(channels, block);
      for (i64 v = begin; v < end; v += block) {
        const i64 count = std::min(block, end - v);
        const float* change = changes.rows() + v * channels;
        float* __restrict sums = history.vertices + v * channels;
        for (i64 i = 0; i < count * channels; ++i) sums[i] += change[i];
        planes.read_rows(change, count);
        for (i64 i = 0; i < count; i += LANES) {
          const Floats spread = spread_of<Floats>(planes.column(i), m.of_lattice.mix, channels);
          store(vertex_drift + v + i, spread * slice_gain(lattice));
        }
      }
    });
  }

  // Adds the changes to lines [top, bottom) of the convolution, and their spreads to those lines' `drift`.
  void convolve_changes(i64 top, i64 bottom, float* drift) const {
    const i64 width = grid.size[2], down = grid.radius[1], across = grid.radius[2];
    Scratch<float> row(channels), rows((2 * across + 1) * channels + LANES), spreads(2 * across + 1 + LANES);
    auto point = std::lower_bound(changed.begin(), changed.end(), (top - down) * width);
    for (; point != changed.end() && *point < (bottom + down) * width; ++point) {
      const i64 y = *point / width, x = *point % width;
      const i64 left = std::max<i64>(x - across, 0), count = std::min(x + across + 1, width) - left;
      change_of(*point, m.of_grid, row);
      const float spread = spread_of<float>(&row[0], m.of_grid.mix, channels), *taps = grid.taps[2];
      for (i64 i = 0; i < count; ++i) spreads[i] = taps[std::abs(left + i - x)];
      for_panels(channels, [&](auto panel) {
        using P = decltype(panel);
        for (i64 i = 0; i < count; ++i)
          for (const i64 at : panel.at) store(rows + i * channels + at, spreads[i] * load<P::width>(row + at));
      });
      store(rows + count * channels, Floats{}), store(spreads + count, Floats{});
      const bool room = left + count + LANES <= width;
      for (i64 line = std::max(top, y - down); line < std::min(bottom, y + down + 1); ++line) {
        const float tap = grid.taps[1][std::abs(line - y)];
        add_scaled(history.convolved + (line * width + left) * channels, tap, rows, count * channels, room);
        add_scaled(drift + (line - top) * width + left, tap * spread, spreads, count, room);
      }
    }
  }

  template <int CORNERS> void revisit(i64 begin, i64 end, const float* grid_drift) const {
    const i64 corners = CORNERS ? CORNERS : lattice.corners, block = points_per_block(channels), length = channels;
    const float *drift = vertex_drift, *lattice_post = m.of_lattice.post, *grid_post = m.of_grid.post;
    const i32* labels = history.labels;
    float *slack = history.slack, *out = m.out;
    Scratch<float> moved(block);
    std::vector<i32> doubtful;
    for (i64 first = begin; first < end; first += block) {
      const i64 count = std::min(block, end - first);
      const i32* vertices = lattice.vertices + first * corners;
      const float* weights = lattice.weights + first * corners;
      for (i64 i = 0; i < count; ++i) {
        float sum = 0;
        prefetch_far(vertices, (i + 128) * corners), prefetch_far(weights, (i + 128) * corners);
        UNROLL for (i64 e = 0; e < corners; ++e) sum += weights[i * corners + e] * drift[vertices[i * corners + e]];
        moved[i] = sum;
      }
      for (i64 p = first; p < first + count; ++p)
        slack[p] -= moved[p - first] * lattice_post[p] + grid_drift[p - begin] * grid_post[p];
      std::fill_n(out + first * length, count * length, 0.f);
      for (i64 p = first; p < first + count; ++p) out[p * length + labels[p]] = 1.f;
      for (i64 p = first; p < first + count;) {
        if (p + LANES <= first + count && !any(~(load(slack + p) >= 0.f)))
          p += LANES;
        else if (!(slack[p++] >= 0.f))
          doubtful.push_back(i32(p - 1));
      }
    }
    for (i64 done = 0, all = doubtful.size(); done < all; done += block)
      project(&doubtful[done], std::min(block, all - done));
  }

  void project(const i32* points, i64 count) const {
    const Planes scores(channels, count);
    Scratch<float> slack(scores.pitch), sliced(channels);
    Scratch<i32> labels(scores.pitch);
    for (i64 i = 0; i < count; ++i) {
      const i64 p = points[i];
      std::fill_n(&sliced[0], channels, 0.f);
      for (i64 e = p * lattice.corners; e < (p + 1) * lattice.corners; ++e)
        for (i64 c = 0; c < channels; ++c)
          sliced[c] += lattice.weights[e] * history.vertices[lattice.vertices[e] * channels + c];
      for (i64 c = 0; c < channels; ++c)
        scores.plane(c)[i] = m.gain * m.base[p * channels + c] +
                             m.of_lattice.post[p] * m.of_lattice.mix[c] * sliced[c] * slice_gain(lattice) +
                             m.of_grid.post[p] * m.of_grid.mix[c] * history.convolved[p * channels + c];
    }
    scores.clear_tail(count);
    scores.measure_slack(count, slack, labels);
    for (i64 i = 0; i < count; i += LANES) scores.column(i).project();
    for (i64 i = 0; i < count; ++i) {
      history.slack[points[i]] = slack[i], history.labels[points[i]] = labels[i];
      for (i64 c = 0; c < channels; ++c) m.out[points[i] * channels + c] = scores.plane(c)[i];
    }
  }
};

// The history must be that of the same message for the `previous` values. A whole pass is quicker if many changed.
inline void follow_changes(const Message& m, const float* previous, int threads) {
  const auto has_changed = [&](auto at) { return at(m.values) != at(previous); };
  const std::vector<i32> changed = points_where(m.points, m.channels, threads, has_changed);
  const i64 count = changed.size();
  if (count > m.points / 24 || !m.grid->are_windows_quicker(count, m.points))
    pass_message(m, threads);
  else
    ChangedMessage(m, previous, changed).pass(threads);
}

}  // namespace crflayers
