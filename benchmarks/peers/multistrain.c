/* The multistrain model by hand, with Tsit5. Each compartment's 8 strains are one vector. */
#include <math.h>
#include <string.h>

typedef double Strains __attribute__((vector_size(64)));
typedef Strains Matrix[8]; /* By the strain before; each row is by the strain after. */
enum { L, A, F, Lr, Ar, U, PARTS }; /* U is in the first place of its vector. */
enum { RECOVERED, FAILING, ACTIVE };
enum { s, r, f, z, rf, rz, fz, rfz };

typedef struct { /* In the order of the model's parameters. */
  double first_year, fq_year, rif, pza, fq, fq_in_rif, fq_in_pza, pza_in_rif, rif_in_pza,
      fq_in_rif_pza, fq_in_rif_2, pza_in_rif_2, pza_in_rif_fq_2, fq_in_rif_pza_2, fitness[7],
      cure, cure_rif, cure_pza, cure_rif_pza, cure_rif_2, cure_rif_fq_2, cure_rif_pza_2,
      cure_all_2, fq_risk, beta;
} Parameters;

typedef struct {
  Matrix course[3][2][3]; /* By era, history and outcome. */
  Strains leaving[3][2];  /* By era: the shares that leave Ar and F. */
  Matrix takeover, taken;
  Strains beta;
  double years[2];
} Model;

static inline double total(Strains x) {
  return ((x[0] + x[1]) + (x[2] + x[3])) + ((x[4] + x[5]) + (x[6] + x[7]));
}

static inline Strains times(Strains x, const Matrix m) {
  return (x[0] * m[0] + x[1] * m[1] + x[2] * m[2] + x[3] * m[3]) +
         (x[4] * m[4] + x[5] * m[5] + x[6] * m[6] + x[7] * m[7]);
}

static void add_course(Matrix out[3], const Matrix steps, Strains share, double complete,
                       Strains cure, Strains relapse) {
  Strains recovered = complete * cure * (1 - relapse) + (1 - complete) * (Strains){.5, 0, .25, .25};
  Strains failing = complete * (1 - cure);
  for (int i = 0; i < 8; i++) {
    Strains two = times(steps[i], steps), row = steps[i] + two + times(two, steps);
    row[i] = 1 - total(row);
    row *= share[i];
    out[RECOVERED][i] += row * recovered;
    out[FAILING][i] += row * failing;
    out[ACTIVE][i] += row * (1 - recovered - failing);
  }
}

static void prepare(Model *m, const Parameters *p) {
  memset(m, 0, sizeof *m);
  Strains fitness = {1};
  for (int i = 1; i < 8; i++) fitness[i] = p->fitness[i - 1];
  for (int i = 0; i < 8; i++)
    for (int j = 0; j < 8; j++)
      m->taken[j][i] = m->takeover[i][j] = i == j ? 0 : .5 * fitness[j] / (fitness[i] + fitness[j]);
  m->beta = p->beta * fitness / 1e5;
  m->years[0] = p->first_year, m->years[1] = p->fq_year;
  Strains cure1 = {p->cure,     p->cure_rif,     p->cure,     p->cure_pza,
                   p->cure_rif, p->cure_rif_pza, p->cure_pza, p->cure_rif_pza};
  Strains cure2 = {0, p->cure_rif_2, 0, 0, p->cure_rif_fq_2, p->cure_rif_pza_2, 0, p->cure_all_2};
  for (int history = 0; history < 2; history++) {
    Matrix first[3] = {0}, second[3] = {0};
    first[1][s][r] = first[2][f][rf] = p->rif, first[1][s][z] = first[2][f][fz] = p->pza;
    first[1][r][rz] = first[2][rf][rfz] = p->pza_in_rif;
    first[1][z][rz] = first[2][fz][rfz] = p->rif_in_pza;
    for (int i = 0; i < 8; i++) first[2][i] += second[1][i] = first[1][i];
    double risk = history ? p->fq_risk : 1;
    first[2][s][f] = risk * p->fq, first[2][r][rf] = risk * p->fq_in_rif;
    first[2][z][fz] = risk * p->fq_in_pza, first[2][rz][rfz] = risk * p->fq_in_rif_pza;
    second[2][r][rf] = p->fq_in_rif_2, second[2][r][rz] = p->pza_in_rif_2;
    second[2][rf][rfz] = p->pza_in_rif_fq_2, second[2][rz][rfz] = p->fq_in_rif_pza_2;
    Strains switched = .98 * (history ? .261 : .054) * (Strains){0, 1, 0, 0, 1, 1, 0, 1};
    for (int era = 0; era < 3; era++) {
      Matrix *out = m->course[era][history];
      add_course(out, first[era], 1 - switched, history ? .83 : .94, cure1,
                 (Strains){.04, .16, .04, .08, .16, .16, .08, .16});
      add_course(out, second[era], switched, .77, cure2, (Strains){0, .04, 0, 0, .12, .08, 0, .12});
      for (int i = 0; i < 8 && history; i++) {
        m->leaving[era][0][i] = 1 - total(out[ACTIVE][i]);
        m->leaving[era][1][i] = 1 - total(out[FAILING][i]);
      }
    }
  }
}

/* Add the outcomes of treatment in one era, at that weight. */
static inline void treat(const Model *m, int era, double weight, const Strains *y, Strains *dy) {
  const Matrix *new = m->course[era][0], *old = m->course[era][1];
  Strains a = weight * 187 / 271 * y[A], ar = weight * 187 / 271 * y[Ar], again = weight * 2 * y[F];
  dy[Lr] += times(a, new[RECOVERED]) + times(ar + again, old[RECOVERED]);
  dy[F] += times(a, new[FAILING]) + times(ar, old[FAILING]) - again * m->leaving[era][1];
  dy[Ar] += times(a, new[ACTIVE]) + times(again, old[ACTIVE]) - ar * m->leaving[era][0];
}

static inline void field(const Model *m, int late, double t, const Strains *y, Strains *dy) {
  Strains force = m->beta * (y[A] + y[Ar] + .2 * y[F]);
  Strains lost = times(force, m->taken) + (.0007 + 1. / 70);
  Strains into = force * (times(y[L], m->takeover) + y[U][0]);
  Strains into_r = force * times(y[Lr], m->takeover);
  Strains deaths = (y[L] + y[A] + y[F] + y[Lr] + y[Ar]) * (1. / 70) + (y[A] + y[Ar]) * (1. / 6);
  dy[U] = (Strains){total(deaths - force * y[U][0])};
  dy[L] = .85 * into + y[A] * (1. / 6) - lost * y[L];
  dy[A] = .15 * into + .0007 * y[L] - (187. / 271 + 1. / 3 + 1. / 70) * y[A];
  dy[F] = y[F] * (-1. / 70);
  dy[Lr] = .85 * into_r - lost * y[Lr];
  dy[Ar] = .15 * into_r + .0007 * y[Lr] - (1. / 6 + 1. / 70) * y[Ar];
  double along = (t - m->years[late]) * .2;
  along = along < 0 ? 0 : along > 1 ? 1 : along;
  if (along < 1) treat(m, late, 1 - along, y, dy);
  if (along > 0) treat(m, late + 1, along, y, dy);
}

/* `tableau` has 7 rows of 8: a stage's time and its weights; the first row has the error's. */
static void solve(const Model *m, const double *tableau, const double *y0, const double *years,
                  int count, double rtol, double atol, double *out) {
  Strains y[PARTS] = {0}, next[PARTS], k[7][PARTS];
  memcpy(y, y0 + 1, 40 * sizeof(double));
  y[U][0] = y0[0];
  double t = years[0], wanted = .5;
  double kinks[] = {m->years[0], m->years[0] + 5, m->years[1], m->years[1] + 5};
  for (int saved = 0; saved < count; saved++, out += 41) {
    while (t < years[saved]) {
      double stop = years[saved];
      for (int i = 0; i < 4; i++) stop = kinks[i] > t && kinks[i] < stop ? kinks[i] : stop;
      int late = t >= m->years[1];
      field(m, late, t, y, k[0]);
      while (t < stop) {
        double h = wanted < stop - t ? wanted : stop - t;
#pragma GCC unroll 6
        for (int stage = 1; stage < 7; stage++) {
          const double *row = tableau + 8 * stage;
          for (int c = 0; c < PARTS; c++) {
            Strains sum = row[1] * k[0][c];
            for (int j = 1; j < stage; j++) sum += row[1 + j] * k[j][c];
            next[c] = y[c] + h * sum;
          }
          field(m, late, t + row[0] * h, next, k[stage]);
        }
        Strains squares = {0};
        for (int c = 0; c < PARTS; c++) {
          Strains error = {0}, size;
          for (int j = 0; j < 7; j++) error += tableau[1 + j] * k[j][c];
          for (int i = 0; i < 8; i++) {
            double before = fabs(y[c][i]), after = fabs(next[c][i]);
            size[i] = before > after ? before : after;
          }
          error = h * error / (atol + rtol * size);
          squares += error * error;
        }
        double square = total(squares) / 41;
        double better = h * fmin(fmax(.9 * pow(square, -.1), .2), 10);
        if (square < 1) {
          if (h < wanted) better = fmax(better, wanted);
          t = h < stop - t ? t + h : stop;
          memcpy(y, next, sizeof y), memcpy(k[0], k[6], sizeof y);
        }
        wanted = better;
      }
    }
    out[0] = y[U][0];
    memcpy(out + 1, y, 40 * sizeof(double));
  }
}

void sweep(int runs, const Parameters *p, const double *tableau, const double *y0,
           const double *years, int count, double rtol, double atol, double *out) {
  Model m;
  for (int run = 0; run < runs; run++) {
    prepare(&m, p + run);
    solve(&m, tableau, y0, years, count, rtol, atol, out + (long)run * count * 41);
  }
}
