/* A control barrier function and its safety filter, written by frtcbf.
 * ${about}
 *
 * C99, no heap, no state; link with libm. Do not build with -ffast-math: it drops the NaN checks.
 */
#include "${prefix}.h"

#include <math.h>
#include <stddef.h>

#ifdef __FAST_MATH__
#error "the safety filter needs NaN and infinity; build without -ffast-math"
#endif

${constants}

${tables}

double ${prefix}_value(const double *x, double *gradient)
{
${barrier}
    if (gradient != NULL)
        for (int i = 0; i < STATES; ++i) gradient[i] = ${gradient}[i];
    return ${value}[0];
}

/* The drift, then the vector that multiplies each linear control and each linear disturbance. */
static void fields(const double *x, const double *held, const double *node, double *field)
{
    (void)x, (void)held, (void)node;
${fields}
}

static double clamp(double value, double low, double high)
{
    return value < low ? low : value > high ? high : value;
}

static double dot(const double *left, const double *right, int count)
{
    double sum = 0;
    for (int i = 0; i < count; ++i) sum += left[i] * right[i];
    return sum;
}

static double middle(int j) { return (LOW[j] + HIGH[j]) / 2; }

static double half(int j) { return (HIGH[j] - LOW[j]) / 2; }

static double to_unit(const double *u, int j) { return half(j) > 0 ? (u[j] - middle(j)) / half(j) : 0; }

struct disturbance {
    double push[MOST_PUSHES]; /* the linear part */
    const double *node;
};

/* For the gridded controls `held`: under the worst disturbance, W changes by at least the result
 * plus gain . (the linear controls). */
static double rate_terms(const double *x, const double *gradient, const double *held, double *gain,
                         struct disturbance *worst)
{
    double field[FIELD_SIZE], lowest = INFINITY;
    for (int k = 0; k < NODES; ++k) {
        double effect[MOST_PUSHES] = {0}, length = 0;
        struct disturbance trial = {{0}, REAL_NODE + k * NODE_SIZE};
        fields(x, held, NODE + k * NODE_SIZE, field);
        for (int j = 0; j < LINEAR; ++j) gain[j] = dot(gradient, field + (1 + j) * STATES, STATES);
        for (int j = 0; j < PUSHES; ++j) {
            effect[j] = dot(gradient, field + (1 + LINEAR + j) * STATES, STATES);
            if (ROUND_PUSHES) length = hypot(length, effect[j] * PUSH_HALF[j]);
        }
        for (int j = 0; j < PUSHES; ++j) {
            const double scaled = effect[j] * PUSH_HALF[j], size = ROUND_PUSHES ? length : fabs(scaled);
            trial.push[j] = PUSH_MIDDLE[j] - (size > 0 ? PUSH_HALF[j] * (scaled / size) : 0);
        }
        const double rate = dot(gradient, field, STATES) + dot(effect, trial.push, PUSHES);
        if (k == 0 || isnan(rate) || rate < lowest) lowest = rate, *worst = trial;
    }
    for (int i = 0; i < STATES; ++i) lowest -= fabs(gradient[i]) * SLACK[i];
    return lowest;
}

/* Writes clamp(nominal + t gain / weight), and returns gain times it. */
static double along_box(const double *nominal, const double *gain, double t, double *u)
{
    for (int j = 0; j < LINEAR; ++j) u[j] = clamp(nominal[j] + t * (gain[j] / WEIGHT[j]), LOW[j], HIGH[j]);
    return dot(gain, u, LINEAR);
}

/* That path is piecewise linear: find the piece on which it meets the need, and solve there. */
static void project_on_box(const double *nominal, const double *gain, double need, double *u)
{
    double before = 0, after = INFINITY, direction[MOST] = {0};
    if (along_box(nominal, gain, 0, u) >= need) return;
    for (int j = 0; j < LINEAR; ++j)
        if (gain[j] != 0) u[j] = gain[j] > 0 ? HIGH[j] : LOW[j];
    if (dot(gain, u, LINEAR) <= need) return;
    for (int k = 0; k < 2 * LINEAR; ++k) {
        const int j = k / 2;
        const double bend = ((k % 2 ? HIGH[j] : LOW[j]) - nominal[j]) / (gain[j] / WEIGHT[j]);
        if (!(bend > before && bend < after)) continue;
        if (along_box(nominal, gain, bend, direction) < need) before = bend;
        else after = bend;
    }
    if (isinf(after)) return;
    along_box(nominal, gain, (before + after) / 2, u);
    for (int j = 0; j < LINEAR; ++j) direction[j] = u[j] > LOW[j] && u[j] < HIGH[j] ? gain[j] / WEIGHT[j] : 0;
    const double slope = dot(gain, direction, LINEAR);
    const double step = slope > 0 ? (need - dot(gain, u, LINEAR)) / slope : 0;
    for (int j = 0; j < LINEAR; ++j) u[j] = clamp(u[j] + step * direction[j], LOW[j], HIGH[j]);
}

/* The projection on an ellipsoid, mapped to the unit ball. */
struct ball {
    double target[MOST], weight[MOST], gain[MOST], need;
};

/* The minimiser with a penalty pull |point|^2, on the constraint if `bind`. Returns |point|^2. */
static double pulled(const struct ball *ball, int bind, double pull, double *point)
{
    double direction[MOST] = {0};
    for (int j = 0; j < LINEAR; ++j) {
        point[j] = ball->weight[j] * ball->target[j] / (ball->weight[j] + pull);
        direction[j] = ball->gain[j] / (ball->weight[j] + pull);
    }
    if (bind) {
        const double step = (ball->need - dot(ball->gain, point, LINEAR)) / dot(ball->gain, direction, LINEAR);
        for (int j = 0; j < LINEAR; ++j) point[j] += step * direction[j];
    }
    return dot(point, point, LINEAR);
}

/* Bisects on the exponent of the least pull that puts the point in the ball. */
static void shrink_to_ball(const struct ball *ball, int bind, double *point)
{
    double exponent = 256, stride = 192;
    if (pulled(ball, bind, 0, point) <= 1) return;
    for (int k = 0; k < 60; ++k, stride /= 2)
        if (pulled(ball, bind, exp2(exponent - stride), point) <= 1) exponent -= stride;
    pulled(ball, bind, exp2(exponent), point);
}

static void project_on_ellipsoid(const double *nominal, const double *gain, double need, double *u)
{
    struct ball ball = {{0}, {0}, {0}, 0};
    double point[MOST] = {0}, widest = 1e-150, heaviest = 0;
    ball.need = need;
    for (int j = 0; j < LINEAR; ++j) widest = fmax(widest, half(j));
    for (int j = 0; j < LINEAR; ++j) {
        ball.target[j] = to_unit(nominal, j);
        ball.gain[j] = gain[j] * half(j);
        ball.need -= gain[j] * middle(j);
        ball.weight[j] = WEIGHT[j] * pow(half(j) > 0 ? half(j) : widest, 2);
        heaviest = fmax(heaviest, ball.weight[j]);
    }
    for (int j = 0; j < LINEAR; ++j) ball.weight[j] /= heaviest;
    shrink_to_ball(&ball, 0, point);
    const double reach = sqrt(dot(ball.gain, ball.gain, LINEAR));
    const int is_met = reach == 0 || dot(ball.gain, point, LINEAR) >= ball.need;
    const int untouched = is_met && dot(ball.target, ball.target, LINEAR) <= 1;
    if (!is_met && ball.need < reach) shrink_to_ball(&ball, 1, point);
    else if (!is_met)
        for (int j = 0; j < LINEAR; ++j) point[j] = ball.gain[j] / reach;
    const double length = fmax(1, sqrt(dot(point, point, LINEAR)));
    for (int j = 0; j < LINEAR; ++j)
        u[j] = clamp(untouched ? nominal[j] : middle(j) + half(j) * (point[j] / length), LOW[j], HIGH[j]);
}

/* A nominal control far beyond the bounds leaves a rounding error; make it up. */
static void make_up(const double *gain, double need, double *u)
{
    double way[MOST] = {0}, length = 0;
    for (int j = 0; j < LINEAR; ++j) length = hypot(length, gain[j] * half(j));
    if (length == 0) return;
    for (int j = 0; j < LINEAR; ++j) {
        const double corner = gain[j] > 0 ? HIGH[j] : gain[j] < 0 ? LOW[j] : u[j];
        way[j] = (ROUND_CONTROLS ? middle(j) + half(j) * (gain[j] * half(j) / length) : corner) - u[j];
    }
    const double room = dot(gain, way, LINEAR);
    const double share = room > 0 ? clamp((need - dot(gain, u, LINEAR)) / room, 0, 1) : 0;
    for (int j = 0; j < LINEAR; ++j) u[j] = clamp(u[j] + share * way[j], LOW[j], HIGH[j]);
}

struct request {
    double x[MOST_STATES], gradient[MOST_STATES], nominal[MOST], least_rate;
};

struct answer {
    double u[MOST], surplus; /* by how much u meets the constraint */
    struct disturbance worst;
};

/* The best control whose gridded part is `held`. */
static struct answer solve(const struct request *request, const double *held)
{
    struct answer answer = {{0}, -INFINITY, {{0}, NODE}};
    double gain[MOST] = {0}, scaled[MOST] = {0}, size = 0;
    const double need = request->least_rate - rate_terms(request->x, request->gradient, held, gain, &answer.worst);
    double terms = fabs(request->least_rate) + fabs(need);
    for (int j = 0; j < GRIDDED; ++j) answer.u[LINEAR + j] = held[j];
    for (int j = 0; j < LINEAR; ++j) {
        terms += fabs(gain[j]) * fmax(-LOW[j], HIGH[j]);
        size = fmax(size, fabs(gain[j]));
    }
    if (!isfinite(terms)) return answer;
    if (size == 0) size = 1;
    for (int j = 0; j < LINEAR; ++j) scaled[j] = gain[j] / size;
    const double aim = (need + OVERSHOOT * terms) / size;
    if (ROUND_CONTROLS) project_on_ellipsoid(request->nominal, scaled, aim, answer.u);
    else project_on_box(request->nominal, scaled, aim, answer.u);
    make_up(scaled, aim, answer.u);
    answer.surplus = dot(gain, answer.u, LINEAR) - need;
    return answer;
}

/* Replaces `best` if the control with `held` is safe and nearer or, failing any safe one, safer. */
static int consider(const struct request *request, const double *held, struct answer *best)
{
    const struct answer other = solve(request, held);
    double change = 0;
    for (int j = 0; j < CONTROLS; ++j)
        change += WEIGHT[j] * (other.u[j] - best->u[j]) * (other.u[j] + best->u[j] - 2 * request->nominal[j]);
    const int better = best->surplus >= 0 ? other.surplus >= 0 && change < 0 : other.surplus > best->surplus;
    if (better) *best = other;
    return better;
}

/* Tries the nominal gridded controls and the proof's candidates, then closes in on the nominal. */
static struct answer search(const struct request *request)
{
    double wanted[MOST] = {0}, between[MOST] = {0}, length = 0;
    for (int j = LINEAR; j < CONTROLS; ++j) {
        wanted[j] = clamp(request->nominal[j], LOW[j], HIGH[j]);
        length = hypot(length, to_unit(wanted, j));
    }
    if (ROUND_CONTROLS && length > 1)
        for (int j = LINEAR; j < CONTROLS; ++j) wanted[j] = middle(j) + half(j) * (to_unit(wanted, j) / length);
    struct answer best = solve(request, wanted + LINEAR);
    if (GRIDDED == 0) return best;
    for (int k = 0; k < CANDIDATES; ++k) consider(request, CANDIDATE + k * GRIDDED, &best);
    for (int k = 0; k < REFINEMENTS; ++k) {
        for (int j = LINEAR; j < CONTROLS; ++j) between[j] = (best.u[j] + wanted[j]) / 2;
        if (!consider(request, between + LINEAR, &best))
            for (int j = LINEAR; j < CONTROLS; ++j) wanted[j] = between[j];
    }
    return best;
}

/* W after one midpoint step of length DT. */
static double value_ahead(const double *x, const double *u, const struct disturbance *d)
{
    double field[FIELD_SIZE], at[MOST_STATES];
    for (int stage = 1; stage <= 2; ++stage) {
        fields(stage == 1 ? x : at, u + LINEAR, d->node, field);
        for (int i = 0; i < STATES; ++i) {
            double speed = field[i];
            for (int j = 0; j < LINEAR; ++j) speed += field[(1 + j) * STATES + i] * u[j];
            for (int j = 0; j < PUSHES; ++j) speed += field[(1 + LINEAR + j) * STATES + i] * d->push[j];
            at[i] = x[i] + stage * DT / 2 * speed;
        }
    }
    return ${prefix}_value(at, NULL);
}

/* The same, with controls j and k that many half-widths from their middle. */
static double probe(const double *x, const struct disturbance *d, int j, double first, int k, double second)
{
    double u[MOST] = {0};
    for (int i = 0; i < CONTROLS; ++i) u[i] = middle(i) + half(i) * ((i == j) * first + (i == k) * second);
    return value_ahead(x, u, d);
}

/* Maximises a quadratic model of the prediction by accelerated projected gradient. */
static void safest_held(const double *x, const struct disturbance *d, double *u)
{
    double up[MOST] = {0}, slope[MOST] = {0}, hessian[MOST][MOST] = {{0}};
    double point[MOST] = {0}, lead[MOST] = {0}, next[MOST] = {0}, stiffest = 0, steepest = 0;
    const double base = probe(x, d, 0, 0, 0, 0);
    for (int j = 0; j < CONTROLS; ++j) {
        const double down = probe(x, d, j, -0.5, j, 0) - base;
        up[j] = probe(x, d, j, 0.5, j, 0) - base;
        slope[j] = up[j] - down;
        hessian[j][j] = 4 * (up[j] + down);
        for (int k = 0; k < j; ++k)
            hessian[j][k] = hessian[k][j] = 4 * (probe(x, d, j, 0.5, k, 0.5) - base - up[j] - up[k]);
    }
    for (int j = 0; j < CONTROLS; ++j) {
        double row = 0;
        for (int k = 0; k < CONTROLS; ++k) row += fabs(hessian[j][k]);
        stiffest = fmax(stiffest, row);
        steepest = fmax(steepest, fabs(slope[j]));
    }
    const double stride = 1 / (stiffest + 1e-3 * steepest + 1e-300);
    for (int step = 0; step < ASCENT_STEPS; ++step) {
        for (int j = 0; j < CONTROLS; ++j) next[j] = lead[j] + stride * (slope[j] + dot(hessian[j], lead, CONTROLS));
        const double length = ROUND_CONTROLS ? fmax(1, sqrt(dot(next, next, CONTROLS))) : 1;
        for (int j = 0; j < CONTROLS; ++j) {
            next[j] = clamp(next[j] / length, -1, 1);
            lead[j] = next[j] + (next[j] - point[j]) * step / (step + 3);
            point[j] = next[j];
        }
    }
    for (int j = 0; j < CONTROLS; ++j)
        u[j] = clamp(middle(j) + half(j) * (isnan(point[j]) ? 0 : point[j]), LOW[j], HIGH[j]);
}

static const double *blend(const double *from, const double *to, double share, double *result)
{
    for (int j = 0; j < CONTROLS; ++j) result[j] = clamp(from[j] + share * (to[j] - from[j]), LOW[j], HIGH[j]);
    return result;
}

/* A step must end at or above HOLD_MARGIN, and use up at most half of what W has beyond it. Moves
 * the control toward the safest as far as that needs, and returns whether it now passes. */
static int hold(const struct request *request, double value, struct answer *answer)
{
    const double *x = request->x, target = HOLD_MARGIN + fmax(value - HOLD_MARGIN, 0) / 2;
    const struct disturbance d = answer->worst;
    const double start = value_ahead(x, answer->u, &d);
    double safest[MOST] = {0}, trial[MOST] = {0}, gain[MOST] = {0};
    if (start >= target) return 1;
    safest_held(x, &d, safest);
    const double end = value_ahead(x, safest, &d);
    const double halfway = value_ahead(x, blend(answer->u, safest, 0.5, trial), &d);
    /* Where the parabola through these three values is a little past the target. */
    const double bend = 2 * (start + end) - 4 * halfway, slope = end - start - bend;
    const double rise = target - start + (end - target) / 20;
    double share = clamp(2 * rise / (slope + sqrt(slope * slope + 4 * bend * rise)), 0, 1);
    if (!(end >= target && value_ahead(x, blend(answer->u, safest, share, trial), &d) >= target))
        share = end > start;
    blend(answer->u, safest, share, answer->u);
    const double rate = rate_terms(x, request->gradient, answer->u + LINEAR, gain, &answer->worst);
    answer->surplus = rate + dot(gain, answer->u, LINEAR) - request->least_rate;
    return end >= target;
}

int ${prefix}_filter(const double *x, const double *u_nominal, double *u)
{
    struct request request = {{0}, {0}, {0}, 0};
    int bad_state = 0, bad_nominal = 0, outside = 0, changed = 0;
    for (int j = 0; j < CONTROLS; ++j) bad_nominal |= !(fabs(u_nominal[j]) <= LARGEST_NOMINAL);
    for (int j = 0; j < CONTROLS; ++j) request.nominal[j] = bad_nominal ? middle(j) : u_nominal[(int)ORDER[j]];
    for (int i = 0; i < STATES; ++i) {
        const double low = STATE_LOW[i], high = STATE_HIGH[i];
        double state = isfinite(x[i]) ? x[i] : 0;
        bad_state |= !isfinite(x[i]);
        if (state < low || state > high) {
            const double rest = fmod(state - low, high - low);
            if (PERIODIC[i] != 0) state = low + (rest < 0 ? rest + (high - low) : rest);
            else outside = 1;
        }
        request.x[i] = clamp(state, low, high);
    }
    const double value = ${prefix}_value(request.x, request.gradient);
    request.least_rate = -GAMMA * value;
    struct answer answer = search(&request);
    const int undefined = bad_state || !isfinite(answer.surplus);
    const int passes = undefined || DT == 0 || hold(&request, value, &answer);
    for (int j = 0; j < CONTROLS; ++j) {
        u[(int)ORDER[j]] = undefined ? middle(j) : answer.u[j];
        changed |= answer.u[j] != request.nominal[j];
    }
    if (undefined || bad_nominal) return ${PREFIX}_INVALID_INPUT;
    if (outside) return ${PREFIX}_OUTSIDE_DOMAIN;
    if (value < 0) return ${PREFIX}_OUTSIDE_SAFE_SET;
    if (!passes || !(answer.surplus >= 0)) return ${PREFIX}_INFEASIBLE;
    return changed ? ${PREFIX}_MODIFIED : ${PREFIX}_UNCHANGED;
}
