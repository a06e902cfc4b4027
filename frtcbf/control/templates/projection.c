/* The nearest control under one linear constraint. Each function takes the first `size` controls. */

/* Writes clamp(nominal + t gain / weight), and returns gain times it. */
static double along_box(int size, const double *nominal, const double *gain, double t, double *u)
{
    for (int j = 0; j < size; ++j) u[j] = clamp(nominal[j] + t * (gain[j] / WEIGHT[j]), LOW[j], HIGH[j]);
    return dot(gain, u, size);
}

/* That path is piecewise linear: find the piece on which it meets the need, and solve there. */
static void project_on_box(int size, const double *nominal, const double *gain, double need, double *u)
{
    double before = 0, after = INFINITY, direction[MOST] = {0};
    if (along_box(size, nominal, gain, 0, u) >= need) return;
    for (int j = 0; j < size; ++j)
        if (gain[j] != 0) u[j] = gain[j] > 0 ? HIGH[j] : LOW[j];
    if (dot(gain, u, size) <= need) return;
    for (int k = 0; k < 2 * size; ++k) {
        const int j = k / 2;
        const double bend = ((k % 2 ? HIGH[j] : LOW[j]) - nominal[j]) / (gain[j] / WEIGHT[j]);
        if (!(bend > before && bend < after)) continue;
        if (along_box(size, nominal, gain, bend, direction) < need) before = bend;
        else after = bend;
    }
    if (isinf(after)) return;
    along_box(size, nominal, gain, (before + after) / 2, u);
    for (int j = 0; j < size; ++j) direction[j] = u[j] > LOW[j] && u[j] < HIGH[j] ? gain[j] / WEIGHT[j] : 0;
    const double slope = dot(gain, direction, size);
    const double step = slope > 0 ? (need - dot(gain, u, size)) / slope : 0;
    for (int j = 0; j < size; ++j) u[j] = clamp(u[j] + step * direction[j], LOW[j], HIGH[j]);
}

/* The projection on an ellipsoid, mapped to the unit ball. */
struct ball {
    int size;
    double target[MOST], weight[MOST], gain[MOST], need;
};

/* The minimiser with a penalty pull |point|^2, on the constraint if `bind`. Returns |point|^2. */
static double pulled(const struct ball *ball, int bind, double pull, double *point)
{
    const int size = ball->size;
    double direction[MOST] = {0};
    for (int j = 0; j < size; ++j) {
        point[j] = ball->weight[j] * ball->target[j] / (ball->weight[j] + pull);
        direction[j] = ball->gain[j] / (ball->weight[j] + pull);
    }
    if (bind) {
        const double step = (ball->need - dot(ball->gain, point, size)) / dot(ball->gain, direction, size);
        for (int j = 0; j < size; ++j) point[j] += step * direction[j];
    }
    return dot(point, point, size);
}

/* Bisects on the exponent of the least pull that puts the point in the ball. */
static void shrink_to_ball(const struct ball *ball, int bind, double *point)
{
    double exponent = LARGEST_PULL, stride = 0.75 * LARGEST_PULL;
    if (pulled(ball, bind, 0, point) <= 1) return;
    for (int k = 0; k < 60; ++k, stride /= 2)
        if (pulled(ball, bind, exp2(exponent - stride), point) <= 1) exponent -= stride;
    pulled(ball, bind, exp2(exponent), point);
}

static void project_on_ellipsoid(int size, const double *nominal, const double *gain, double need, double *u)
{
    struct ball ball = {size, {0}, {0}, {0}, 0};
    double point[MOST] = {0}, widest = TINY, heaviest = 0;
    ball.need = need;
    for (int j = 0; j < size; ++j) widest = fmax(widest, half(j));
    for (int j = 0; j < size; ++j) {
        ball.target[j] = to_unit(nominal, j);
        ball.gain[j] = gain[j] * half(j);
        ball.need -= gain[j] * middle(j);
        ball.weight[j] = WEIGHT[j] * pow(half(j) > 0 ? half(j) : widest, 2);
        heaviest = fmax(heaviest, ball.weight[j]);
    }
    for (int j = 0; j < size; ++j) ball.weight[j] /= heaviest;
    shrink_to_ball(&ball, 0, point);
    const double reach = sqrt(dot(ball.gain, ball.gain, size));
    const int is_met = reach == 0 || dot(ball.gain, point, size) >= ball.need;
    const int untouched = is_met && dot(ball.target, ball.target, size) <= 1;
    if (!is_met && ball.need < reach) shrink_to_ball(&ball, 1, point);
    else if (!is_met)
        for (int j = 0; j < size; ++j) point[j] = ball.gain[j] / reach;
    const double length = fmax(1, sqrt(dot(point, point, size)));
    for (int j = 0; j < size; ++j)
        u[j] = clamp(untouched ? nominal[j] : middle(j) + half(j) * (point[j] / length), LOW[j], HIGH[j]);
}

/* A nominal control far beyond the bounds leaves a rounding error; make it up. */
static void make_up(int size, const double *gain, double need, double *u)
{
    double way[MOST] = {0}, length = 0;
    for (int j = 0; j < size; ++j) length = hypot(length, gain[j] * half(j));
    if (length == 0) return;
    for (int j = 0; j < size; ++j) {
        const double corner = gain[j] > 0 ? HIGH[j] : gain[j] < 0 ? LOW[j] : u[j];
        way[j] = (ROUND_CONTROLS ? middle(j) + half(j) * (gain[j] * half(j) / length) : corner) - u[j];
    }
    const double room = dot(gain, way, size);
    const double share = room > 0 ? clamp((need - dot(gain, u, size)) / room, 0, 1) : 0;
    for (int j = 0; j < size; ++j) u[j] = clamp(u[j] + share * way[j], LOW[j], HIGH[j]);
}

static void project(int size, const double *nominal, const double *gain, double need, double *u)
{
    double scaled[MOST] = {0}, largest = 0;
    for (int j = 0; j < size; ++j) largest = larger(largest, fabs(gain[j]));
    if (largest == 0) largest = 1;
    for (int j = 0; j < size; ++j) scaled[j] = gain[j] / largest;
    if (ROUND_CONTROLS) project_on_ellipsoid(size, nominal, scaled, need / largest, u);
    else project_on_box(size, nominal, scaled, need / largest, u);
    if (dot(scaled, u, size) < need / largest) make_up(size, scaled, need / largest, u);
}
