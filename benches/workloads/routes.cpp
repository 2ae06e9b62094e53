// Shortest routes through a random network, with the standard library's containers and algorithms.
#include <algorithm>
#include <cstdio>
#include <numeric>
#include <queue>
#include <random>
#include <unordered_map>
#include <vector>

struct Road {
    int to;
    long length;
};

static std::vector<long> distances(const std::vector<std::vector<Road>> &roads, int start) {
    using Visit = std::pair<long, int>;
    std::vector<long> best(roads.size(), 1L << 40);
    std::priority_queue<Visit, std::vector<Visit>, std::greater<>> waiting;
    waiting.emplace(best[start] = 0, start);
    while (!waiting.empty()) {
        auto [distance, town] = waiting.top();
        waiting.pop();
        if (distance > best[town]) continue;
        for (const Road &road : roads[town]) {
            if (distance + road.length < best[road.to]) waiting.emplace(best[road.to] = distance + road.length, road.to);
        }
    }
    return best;
}

int main() {
    const int towns = 10000;
    std::minstd_rand random(7);
    std::vector<std::vector<Road>> roads(towns);
    for (auto &leaving : roads) {
        for (int count = 0; count < 6; count++) leaving.push_back({int(random() % towns), long(random() % 1000)});
    }
    std::unordered_map<long, int> how_often;
    long total = 0;
    for (int start = 0; start < 40; start++) {
        auto best = distances(roads, start);
        for (long distance : best) how_often[distance]++;
        std::sort(best.begin(), best.end());
        total += std::accumulate(best.begin(), best.begin() + towns / 2, 0L);
    }
    std::printf("%ld %zu\n", total, how_often.size());
}
