/* The loops of polytopes.py: at each node a box that some planes cut. */

#define POLYTOPES                                                                                  \
  (Polytopes) { planes, width, lower, upper, fixed, normals, levels, equal }

typedef struct {
  int64_t planes, width;
  const double *lower, *upper;
  const bool *fixed;
  const double *normals, *levels;
  const bool *equal;
} Polytopes;

enum { PLAIN = -1, ELSEWHERE = -2 };

static inline double clamped(double x, double low, double high) {
  return x < low ? low : x > high ? high : x;
}

/* How far the point of the box that is nearest to z lies above a plane. */
static inline double excess(int64_t width, const double *z, const double *low, const double *high,
                            const double *normal, double level) {
  double height = 0;
  for (int64_t i = 0; i < width; i++) height += normal[i] * clamped(z[i], low[i], high[i]);
  return height - level;
}

/* How far z must go against the normal for that to vanish, from one kink of the way to the next. */
static double way_back(int64_t width, const double *z, const double *low, const double *high,
                       const double *normal, double over) {
  const double sign = over > 0 ? 1 : -1;
  double left = fabs(over), way = 0;
  while (true) {
    double slope = 0, kink = INFINITY;
    for (int64_t i = 0; i < width; i++) {
      const double rate = sign * normal[i];
      if (rate == 0) continue;
      const double enters = (z[i] - (rate > 0 ? high : low)[i]) / rate;
      const double leaves = (z[i] - (rate > 0 ? low : high)[i]) / rate;
      if (enters <= way && way < leaves) slope += rate * rate;
      const double next = enters > way ? enters : leaves;
      if (next > way && next < kink) kink = next;
    }
    if (slope > 0 && left <= slope * (kink - way)) return sign * (way + left / slope);
    if (!(kink < INFINITY)) return sign * way;
    left -= slope * (kink - way);
    way = kink;
  }
}

/* Projects z onto the box of node k, cut by just the plane that is furthest below it. Writes the
   sides, and says whether that is the projection onto the whole polytope. */
INLINE bool projected_in(int64_t width, Polytopes P, int64_t k, double rounding, double *restrict z,
                         int8_t *restrict sides, int8_t *restrict plane_sides) {
  const double *normals = P.normals + k * P.planes * width, *levels = P.levels + k * P.planes;
  double low[width], high[width], noise = 0;
  for (int64_t i = 0; i < width; i++) {
    low[i] = P.fixed[k * width + i] ? z[i] : P.lower[k * width + i];
    high[i] = P.fixed[k * width + i] ? z[i] : P.upper[k * width + i];
    if (rounding * fabs(z[i]) > noise) noise = rounding * fabs(z[i]);
  }
  const bool *equal = P.equal + k * P.planes;
  int64_t worst = -1;
  double most = 0;
  for (int64_t p = 0; p < P.planes; p++) {
    plane_sides[p] = 0;
    if (levels[p] == INFINITY) continue;
    const double over = excess(width, z, low, high, normals + p * width, levels[p]);
    const double miss = equal[p] ? fabs(over) : over;
    if (miss > fabs(most) && miss > noise + rounding * fabs(levels[p])) worst = p, most = over;
  }
  bool exact = true;
  if (worst >= 0) {
    const double *normal = normals + worst * width;
    const double way = way_back(width, z, low, high, normal, most);
    for (int64_t i = 0; i < width; i++) z[i] -= way * normal[i] * !P.fixed[k * width + i];
    plane_sides[worst] = !equal[worst];
    for (int64_t p = 0; p < P.planes; p++) {
      if (levels[p] == INFINITY) continue;
      const double over = excess(width, z, low, high, normals + p * width, levels[p]);
      exact &= (equal[p] || p == worst ? fabs(over) : over) <= noise + rounding * fabs(levels[p]);
    }
  }
  for (int64_t i = 0; i < width; i++) {
    sides[i] = (z[i] > high[i]) - (z[i] < low[i]);
    z[i] = clamped(z[i], low[i], high[i]);
  }
  return exact;
}

/* The same. Loops as short as the usual ones are much quicker if the compiler knows their length. */
static bool projected(Polytopes P, int64_t k, double rounding, double *restrict z,
                      int8_t *restrict sides, int8_t *restrict plane_sides) {
  if (P.width == 2) return projected_in(2, P, k, rounding, z, sides, plane_sides);
  if (P.width == 3) return projected_in(3, P, k, rounding, z, sides, plane_sides);
  return projected_in(P.width, P, k, rounding, z, sides, plane_sides);
}

/* Projects the points in place, and flags those that are `left` to a method that is always right. */
EXPORT void project(int64_t planes, int64_t width, const double *lower, const double *upper,
                    const bool *fixed, const double *normals, const double *levels,
                    const bool *equal, int64_t nodes, double rounding, double *points,
                    int8_t *sides, int8_t *plane_sides, bool *left) {
  for (int64_t k = 0; k < nodes; k++)
    left[k] = !projected(POLYTOPES, k, rounding, points + k * width, sides + k * width,
                         plane_sides + k * planes);
}

/* Takes a point z, which one plane of node k has pushed back from y, towards that plane's anchor,
   as far as its friction goes. Any slip that other limits force on the node is overlooked. */
static void rub(Polytopes P, int64_t k, const double *friction, const double *anchors,
                const int8_t *sides, const int8_t *plane_sides, const double *y, double *z) {
  for (int64_t p = 0; p < P.planes; p++) {
    const int64_t at = k * P.planes + p;
    if (!plane_sides[p] || !(friction[at] > 0)) continue;
    const double *normal = P.normals + at * P.width, *anchor = anchors + at * P.width;
    double slip[P.width], square = 0, pushed = 0, height = 0, length = 0;
    bool moves[P.width];
    for (int64_t i = 0; i < P.width; i++) {
      moves[i] = !P.fixed[k * P.width + i] && !sides[i];
      slip[i] = moves[i] * (z[i] - anchor[i]);
      square += moves[i] * normal[i] * normal[i];
      pushed += moves[i] * normal[i] * (y[i] - z[i]);
      height += normal[i] * slip[i];
    }
    if (!(pushed > 0)) continue;
    for (int64_t i = 0; i < P.width; i++) {
      slip[i] -= moves[i] * normal[i] * height / square;
      length += slip[i] * slip[i];
    }
    const double back = friction[at] * pushed / square / sqrt(length);
    for (int64_t i = 0; i < P.width; i++) z[i] -= (back < 1 ? back : 1) * slip[i];
  }
}

/* As `relax` does, but the `members` of a node move together, once its first comes up. `node` gives
   its number k there, and ELSEWHERE - k at the others. A PLAIN row moves alone, within `least` and
   `most`, and any other stays. So does a node that would rest on several planes. The
   `friction` and the `anchors` may be NULL. */
EXPORT void relax_nodes(const Rows *K, const double *r0, const double *compliance,
                        const int64_t *rows, int64_t count, int64_t sweeps, double weight,
                        const double *least, const double *most, const int64_t *node,
                        const int64_t *members, int64_t planes, int64_t width, const double *lower,
                        const double *upper, const bool *fixed, const double *normals,
                        const double *levels, const bool *equal, const double *friction,
                        const double *anchors, double rounding, double *restrict d) {
  double y[width], z[width], r[width];
  int8_t sides[width], plane_sides[planes];
  for (int64_t sweep = 0; sweep < sweeps; sweep++)
    for (int64_t n = 0; n < count; n++) {
      const int64_t place = sweep % 2 ? count - 1 - n : n, i = rows ? rows[place] : place;
      if (node[i] == PLAIN) {
        double force = r0[i];
        FOR_ROW(k, K, i) force += K->values[k] * d[K->columns[k]];
        d[i] = clamped(d[i] - weight * compliance[i] * force, least[i], most[i]);
      }
      if (node[i] < 0) continue;
      /* Gershgorin's bound on the node's stiffness, with which any weight below 2 descends. */
      const int64_t *own = members + node[i] * width;
      int64_t first = i, last = i;
      for (int64_t a = 0; a < width; a++) {
        if (own[a] < first) first = own[a];
        if (own[a] > last) last = own[a];
      }
      double stiffness = 0;
      for (int64_t a = 0; a < width; a++) {
        double sum = 0, force = r0[own[a]];
        FOR_ROW(k, K, own[a]) {
          const index_t j = K->columns[k];
          force += K->values[k] * d[j];
          if (first <= j && j <= last && (node[j] == node[i] || node[j] == ELSEWHERE - node[i]))
            sum += fabs(K->values[k]);
        }
        r[a] = force;
        if (sum > stiffness) stiffness = sum;
      }
      if (!(stiffness > 0)) continue;
      for (int64_t a = 0; a < width; a++)
        y[a] = z[a] = d[own[a]] - (compliance[own[a]] > 0) * weight * r[a] / stiffness;
      if (!projected(POLYTOPES, node[i], rounding, z, sides, plane_sides)) continue;
      if (friction) rub(POLYTOPES, node[i], friction, anchors, sides, plane_sides, y, z);
      for (int64_t a = 0; a < width; a++) d[own[a]] = z[a];
    }
}
