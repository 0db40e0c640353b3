AGGREGATED = SRAL.tables("tables", AGGREGATED_TABLES)
FOUND = SRAL.tables("tables", FINDINGS_TABLES) | {"summary": SRAL.job_file("tables", layout.SUMMARY)}
REMEMBERED = {
    "history": SRAL.job_file("tables", layout.NEXT_HISTORY),
    "catalogue": SRAL.job_file("tables", layout.NEXT_CATALOGUE),
}
REPORTED = {
    "page": SRAL.job_file("report", layout.REPORT),
    "offsets": SRAL.job_file("report", layout.OFFSETS_CSV),
    "cycles": SRAL.job_file("report", layout.CYCLES_CSV),
    "redeliver": SRAL.job_file("report", layout.REDELIVER_CSV),
    "undelivered": SRAL.job_file("report", layout.UNDELIVERED_CSV),
}
FIGURES = SRAL.job_file("report", layout.FIGURES)
PUBLISHED = {name: SRAL.file(path) for name, path in RESULTS.items()}
FOR_THE_REPORT = {
    name: report(PUBLISHED[name], caption=f"../report/{name}.rst", category="Audit")
    for name in ("report", "offsets_csv", "cycles_csv")
}


# Of each job it names one table, and the outcome that vouches for the others. Snakemake takes the checksum of every
# input again for every output, and a mission's jobs have thousands of tables.
rule aggregate:
    """Join the tables of exactly this run's jobs, and derive the others from them."""
    input:
        manifest=SRAL.planned(layout.RUN_MANIFEST),
        inventory=SRAL.file(layout.INVENTORY),
        products=SRAL.of_every_job("audit", [AUDITED["products"]]),
        pairs=SRAL.of_every_job("compare", [COMPARED["pairs"]]),
        cross_sections=SRAL.of_every_job("rcs", [CROSS_SECTIONS["rcs"]]),
        outcomes=SRAL.outcomes,
    output:
        **AGGREGATED,
    log:
        SRAL.log("aggregate"),
    threads: 2
    resources:
        mem_mb=SRAL.memory_mb("aggregate"),
        runtime=SRAL.runtime_min("aggregate"),
    params:
        job=SRAL.command("aggregate"),
    shell:
        "{params.job} {threads} {wildcards.key} 2>&1 | tee {log:q}"


# It also reads the history and the decisions. They are no inputs, since this very run changes the one, and a change
# of the other repeats no job.
rule findings:
    """Detect the findings, and tell the new ones from those of earlier runs."""
    input:
        tables=AGGREGATED.values(),
        catalogue=SRAL.file(layout.DISCOVERED),
    output:
        **FOUND,
        **REMEMBERED,
    log:
        SRAL.log("findings"),
    threads: 2
    resources:
        mem_mb=SRAL.memory_mb("findings"),
        runtime=SRAL.runtime_min("findings"),
    params:
        job=SRAL.command("findings"),
    shell:
        "{params.job} {threads} {wildcards.key} 2>&1 | tee {log:q}"


rule report:
    """Make the page, its figures and the CSV files from the tables."""
    input:
        tables=[AGGREGATED[name] for name in AGGREGATED if name in TABLES],
        findings=FOUND.values(),
    output:
        **REPORTED,
        figures=directory(FIGURES),
    log:
        SRAL.log("report"),
    threads: 2
    resources:
        mem_mb=SRAL.memory_mb("report"),
        runtime=SRAL.runtime_min("report"),
    params:
        job=SRAL.command("report"),
    shell:
        "{params.job} {threads} {wildcards.key} 2>&1 | tee {log:q}"


# figures/ is no output, since Snakemake would delete it with any files of the user's own.
rule publish:
    """Copy the new results into the place of the earlier ones."""
    input:
        tables=SRAL.of_this_run([AGGREGATED[name] for name in AGGREGATED if name in TABLES]),
        findings=SRAL.of_this_run([*FOUND.values(), *REMEMBERED.values()]),
        report=SRAL.of_this_run([*REPORTED.values(), FIGURES]),
        records=SRAL.of_every_job("records", [RECORDS]),
    output:
        **(PUBLISHED | FOR_THE_REPORT),
        **({"records": directory(SRAL.file(layout.RECORDS))} if SRAL.records else {}),
    log:
        SRAL.file(layout.log_file("publish")),
    localrule: True
    params:
        job=SRAL.command("publish"),
    shell:
        "{params.job} {threads} 2>&1 | tee {log:q}"
