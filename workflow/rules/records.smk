RECORDS = SRAL.job_file("records", layout.RECORDS)


rule records:
    """Write every record of a job's products to Parquet."""
    input:
        manifest=ancient(SRAL.planned(layout.manifest_file("records", "{key}"))),
        products=SRAL.of_its_audits("records", AUDITED_PRODUCTS),
    output:
        **SRAL.parts("records"),
        records=directory(RECORDS),
    log:
        SRAL.log("records"),
    threads: SRAL.threads("records")
    resources:
        mem_mb=SRAL.memory_mb("records"),
        runtime=SRAL.runtime_min("records"),
    params:
        job=SRAL.command("records"),
    shell:
        "{params.job} {threads} {wildcards.key} 2>&1 | tee {log:q}"
