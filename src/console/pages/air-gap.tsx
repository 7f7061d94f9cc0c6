import type { VNode } from "preact";
import { useState } from "preact/hooks";
import type { FileForMachine } from "../../server/licensing/machines/views.ts";
import { change } from "../api.ts";
import { fieldSeconds, fieldText, Input, TextArea } from "../components/fields.tsx";
import { Form } from "../components/form.tsx";
import { MachineLink } from "../components/links.tsx";
import { Card, Page } from "../components/page.tsx";
import { Status } from "../components/status.tsx";
import { Facts, Time } from "../components/text.tsx";
import { download, fileName, readAscii } from "../files.ts";
import { PERPETUAL } from "../format.ts";

const LARGEST_REQUEST = 1024 * 1024;

export function AirGap(): VNode {
  const [answer, setAnswer] = useState<FileForMachine>();

  async function submit(form: FormData): Promise<void> {
    const file = form.get("file") as File;
    const request = fieldText(form, "text") ?? (file.name && (await readAscii(file, LARGEST_REQUEST)));
    if (!request) throw new Error("Choose the request file, or paste what is in it.");
    setAnswer(
      await change("POST", "/air-gap/answer", {
        request,
        valid_for_seconds: fieldSeconds(form, "valid_for"),
      }),
    );
  }

  const button = (
    <button type="submit" class="primary">
      Answer request
    </button>
  );
  return (
    <Page title="Air gap" about="Activate, renew or free a machine that has no network.">
      <div class="columns">
        <Card
          title="Request"
          about={
            <>
              The customer makes it with <code>leasehold agent request -o FILE</code>.
            </>
          }
        >
          <Form submit={submit} buttons={button} onInput={() => setAnswer(undefined)}>
            <Input label="Request file" name="file" type="file" />
            <TextArea label="Or paste its text" name="text" spellcheck={false} />
            <Input
              label="Valid for"
              name="valid_for"
              placeholder="Until the licence ends"
              hint="Such as 90d. Until then, nothing can stop the machine."
            />
          </Form>
        </Card>
        <Card title="Answer">
          <div class="stack" aria-live="polite">
            {answer ? (
              <FileToSend made={answer} kind="answer" />
            ) : (
              <p class="empty">The file to send back appears here.</p>
            )}
          </div>
        </Card>
      </div>
    </Page>
  );
}

export function FileToSend({ made, kind }: { made: FileForMachine; kind: "answer" | "extension" }): VNode {
  const { machine_id, valid_until } = made;
  const name = fileName(`${kind} ${machine_id.slice(0, 8)}`, "json");
  return (
    <>
      <Facts
        facts={{
          Machine: <MachineLink to={{ machine_id, label: null }} />,
          Status: <Status status={made.status} />,
          "Lease ends": valid_until && (
            <Time at={valid_until.startsWith(PERPETUAL) ? null : valid_until} exact />
          ),
        }}
      />
      <p>
        Send the file to the customer, who runs <code>leasehold agent apply {name}</code>.
      </p>
      <div class="row">
        <button type="button" onClick={() => download(name, made.file)}>
          Download {kind}
        </button>
      </div>
    </>
  );
}
