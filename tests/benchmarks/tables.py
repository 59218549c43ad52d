"""The Markdown tables that benchmarks print."""


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_header(*names):
    print()
    print_row(*names)
    print_row(*["---"] * len(names))


def print_table(title, header, rows):
    print(f"\n{title}")
    print_header(*header)
    for cells in rows:
        print_row(*cells)
