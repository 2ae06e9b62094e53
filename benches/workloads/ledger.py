"""Posts transfers between accounts, then summarises them: calls, attributes, dictionaries and strings."""

import json
from collections import Counter


class Account:
    def __init__(self, name: str) -> None:
        self.name = name
        self.entries: list[int] = []

    def post(self, amount: int) -> None:
        self.entries.append(amount)

    def balance(self) -> int:
        return sum(entry for entry in self.entries if entry % 7)


accounts = {number: Account(f"account-{number:04}") for number in range(2000)}
state = 1
for _ in range(1_200_000):
    state = (state * 48271) % 2147483647
    accounts[state % 2000].post(-(state % 977))
    accounts[state // 2000 % 2000].post(state % 977)

report = json.dumps({account.name: sorted(account.entries)[::40] for account in accounts.values()})
print(sum(account.balance() for account in accounts.values()), Counter(report).most_common(3))
