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

class ChangedMessage {
 public:
  ChangedMessage(const Message& m, const float* previous, const std::vector<i32>& changed)
      : m(m),
        lattice(*m.lattice),
        grid(*m.grid),
        history(*m.history),
        channels(m.channels),
        corners(lattice.corners),
        previous(previous),
        changed(changed),
        differences(changed.size() * channels),
        vertex_drift(lattice.vertex_count + LANES) {}

  void pass(int threads) {
    update_vertices(threads);
    const i64 width = grid.size[2], pitch = grid.padded_width();
    parallel_ranges(threads, grid.size[1], ceil_div(1 << 14, width), [&](i64 top, i64 bottom) {
      Scratch<float> grid_drift((bottom - top) * pitch);
      std::fill_n(&grid_drift[0], (bottom - top) * pitch, 0.f);
      convolve_changes(top, bottom, grid_drift);
      std::vector<i32> doubtful;
      for (i64 y = top; y < bottom; ++y) {
        lattice.with_corners([&](auto count) { use_slack<count()>(y * width, grid_drift + (y - top) * pitch); });
        const float* slack = history.slack + y * width;
        const auto is_spent = [=](i64 x) INLINED { return ~(load_some(slack + x, width - x) >= 0.f); };
        for_lanes_where(width, is_spent, [&](i64 x) { doubtful.push_back(i32(y * width + x)); });
      }
      write_certain(top * width, bottom * width);
      for (i64 done = 0, all = doubtful.size(), block = points_per_block(channels); done < all; done += block)
        project(&doubtful[done], std::min(block, all - done));
    });
  }

 private:
  struct Entry {
    i32 vertex, change;
    float weight;
  };

  const Message& m;
  const Lattice& lattice;
  const Grid& grid;
  const History& history;
  const i64 channels, corners;
  const float* previous;
  const std::vector<i32>& changed;
  Scratch<float> differences, vertex_drift;
  float largest_drift = 0;

  void read_changes(int threads, Entry* entries) {
    parallel_ranges(threads, changed.size(), 256, [&](i64 begin, i64 end) {
      for (i64 i = begin; i < end; ++i) {
        const i64 p = changed[i], next = changed[std::min(i + 8, end - 1)];
        prefetch_far(lattice.vertices, next * corners), prefetch_far(lattice.weights, next * corners);
        prefetch_far(m.values, next * channels), prefetch_far(previous, next * channels);
        for (i64 c = 0; c < channels; ++c)
          differences[i * channels + c] = m.values[p * channels + c] - previous[p * channels + c];
        const float scale = m.of_lattice.pre ? m.of_lattice.pre[p] : 1.f;
        for (i64 e = 0; e < corners; ++e)
          entries[i * corners + e] = {lattice.vertices[p * corners + e], i32(i),
                                      scale * lattice.weights[p * corners + e]};
      }
    });
  }

  void update_vertices(int threads) {
    const i64 count = changed.size() * corners;
    Scratch<Entry> unsorted(count), entries(count);  // by the run of vertices that they fall in
    read_changes(threads, unsorted);
    constexpr i64 RUN = 64;
    std::vector<i32> starts(lattice.vertex_count / RUN + 3);
    for (i64 e = 0; e < count; ++e) ++starts[unsorted[e].vertex / RUN + 2];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for (i64 e = 0; e < count; ++e) entries[starts[unsorted[e].vertex / RUN + 1]++] = unsorted[e];
    const BlurredVertices changes(lattice, channels, threads, [&](i64 begin, i64 end, float* out) {
      std::fill_n(out, (end - begin) * channels, 0.f);
      for (i64 e = starts[begin / RUN]; e < starts[(end - 1) / RUN + 1]; ++e)
        if (const Entry entry = entries[e]; begin <= entry.vertex && entry.vertex < end)
          add_scaled(out + (entry.vertex - begin) * channels, entry.weight, differences + entry.change * channels,
                     channels);
    });
    const i64 block = points_per_block(channels), grain = 8 * block;
    std::vector<float> peaks(ceil_div(lattice.vertex_count, grain) * LANES);
    parallel_ranges(threads, lattice.vertex_count, grain, [&](i64 begin, i64 end) {
      const Planes planes(channels, block);
      Floats peak = {};
      for (i64 v = begin; v < end; v += block) {
        const i64 size = std::min(block, end - v);
        add_scaled(history.vertices + v * channels, 1.f, changes.rows() + v * channels, size * channels);
        planes.read_rows(changes.rows() + v * channels, size);
        for (i64 i = 0; i < size; i += LANES) {
          const Floats drift = spread_of<Floats>(planes.column(i), m.of_lattice.mix, channels) * slice_gain(lattice);
          store(vertex_drift + v + i, drift);
          peak = larger(peak, drift == drift ? drift : all(INF));
        }
      }
      store(&peaks[begin / grain * LANES], peak);
    });
    largest_drift = *std::max_element(peaks.begin(), peaks.end());
  }

  // Adds the changes to lines [top, bottom) of the convolution, and their spreads to those lines' `drift`.
  void convolve_changes(i64 top, i64 bottom, float* drift) const {
    const i64 width = grid.size[2], down = grid.radius[1];
    SparseLine rows(grid, channels), spreads(grid, 1);
    auto point = std::lower_bound(changed.begin(), changed.end(), (top - down) * width);
    while (point != changed.end() && *point < (bottom + down) * width) {
      const i64 y = *point / width;
      for (; point != changed.end() && *point < (y + 1) * width; ++point) {
        const float* row = differences + (point - changed.begin()) * channels;
        const float scale = m.of_grid.pre ? m.of_grid.pre[*point] : 1.f;
        const float spread = spread_of<float>(row, m.of_grid.mix, channels);
        rows.add(*point - y * width, scale, row), spreads.add(*point - y * width, std::abs(scale), &spread);
      }
      rows.flush(y, top, bottom, history.convolved + top * grid.padded_width() * channels);
      spreads.flush(y, top, bottom, drift);
    }
  }

  // Of one line. Where slack abounds, the largest drift of any vertex stands in for that of the points' own.
  template <int CORNERS> void use_slack(i64 first, const float* grid_drift) const {
    const i64 width = grid.size[2];
    const float* drift = vertex_drift;
    for (i64 x = 0; x < width; x += LANES) {
      const i64 p = first + x, count = std::min<i64>(LANES, width - x);
      const Floats post = load_some(m.of_lattice.post + p, count);
      const Floats slack =
          load_some(history.slack + p, count) - load(grid_drift + x) * load_some(m.of_grid.post + p, count);
      Floats moved = all(largest_drift);
      if (any(~(3.f * moved * post <= slack))) {
        const i32* vertices = lattice.vertices + p * corners;
        const float* weights = lattice.weights + p * corners;
        const int step = CORNERS ? CORNERS : int(corners);
        float sums[LANES] = {};
        for (i64 i = 0; i < count; ++i)
          repeat<CORNERS>(step,
                          [&](int e) INLINED { sums[i] += weights[i * step + e] * drift[vertices[i * step + e]]; });
        moved = load(sums);
        // The next line is likely to need the same.
        for (i64 i = 0; i < LANES * step; i += 16)
          prefetch_far(vertices, width * step + i), prefetch_far(weights, width * step + i);
      }
      store_some(history.slack + p, slack - moved * post, count);
    }
  }

  void write_certain(i64 begin, i64 end) const {
    const i32* labels = history.labels;
    float* out = m.out;
    if_narrow(channels, [&](auto K) {
      for (; begin + LANES <= end; begin += LANES) {
        const Floats label = bits_as<Floats>(load_ints(labels + begin));
        for (int j = 0; j < K(); ++j) {
          const Ints is_label = bits_as<Ints>(per_float<K()>(label, j)) == lane_numbers() % K();
          prefetch_far(out, begin * K + j * LANES + 512);
          store(out + begin * K + j * LANES, is_label ? all(1.f) : Floats{});
        }
      }
    });
    for (const i64 block = points_per_block(channels); begin < end; begin += block) {
      const i64 stop = std::min(end, begin + block);
      std::fill(out + begin * channels, out + stop * channels, 0.f);
      for (i64 p = begin; p < stop; ++p) out[p * channels + labels[p]] = 1.f;
    }
  }

  void project(const i32* points, i64 count) const {
    const Planes scores(channels, count);
    Scratch<float> slack(scores.pitch), rows(count * channels);
    Scratch<i32> labels(scores.pitch);
    const auto convolved = [&](i32 p) -> const float* { return history.convolved + grid.padded(p) * channels; };
    for (i64 i = 0; i < count; ++i)
      for (const float* row : {m.base + points[i] * channels, convolved(points[i])}) prefetch_far(row, 0);
    for_panels(channels, [&](auto panel) {
      constexpr int W = decltype(panel)::width;
      for (i64 i = 0; i < count; ++i)
        for (const i64 c : panel.at) {
          const i64 p = points[i];
          Vec<W> sliced = {};
          for (i64 e = p * corners; e < (p + 1) * corners; ++e)
            sliced += lattice.weights[e] * load<W>(history.vertices + lattice.vertices[e] * channels + c);
          store(rows + i * channels + c,
                m.gain * load<W>(m.base + p * channels + c) +
                    m.of_lattice.post[p] * slice_gain(lattice) * load<W>(m.of_lattice.mix + c) * sliced +
                    m.of_grid.post[p] * load<W>(m.of_grid.mix + c) * load<W>(convolved(points[i]) + c));
        }
    });
    scores.read_rows(rows, count);
    scores.measure_slack(count, slack, labels);
    scores.activate(count, PROJECTION, rows);
    for (i64 i = 0; i < count; ++i) {
      history.slack[points[i]] = slack[i], history.labels[points[i]] = labels[i];
      std::copy_n(rows + i * channels, channels, m.out + points[i] * channels);
    }
  }
};

// The history's message must have been the same but for its `previous` values. A whole pass is quicker if many changed.
inline void follow_changes(const Message& m, const float* previous, int threads) {
  const auto differ = [&](auto at) INLINED { return at(m.values) != at(previous); };
  const std::vector<i32> changed = points_where(m.points, m.channels, threads, differ);
  const i64 count = changed.size();
  if (count > m.points / 24 || !m.grid->are_windows_quicker(count, m.points))
    pass_message(m, threads);
  else
    ChangedMessage(m, previous, changed).pass(threads);
}

}  // namespace crflayers
