import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";

const SHOWN_FOR = 5000;

let show: ((toast: { text: string }) => void) | undefined;

/** Shows a short confirmation message, which screen readers also announce. */
export function announce(text: string): void {
  show?.({ text });
}

export function Toast(): VNode {
  const [toast, setToast] = useState<{ text: string }>();
  show = setToast;
  useEffect(() => {
    const timer = toast && setTimeout(() => setToast(undefined), SHOWN_FOR);
    return () => clearTimeout(timer);
  }, [toast]);
  return (
    <div class="toast" role="status">
      {toast?.text}
    </div>
  );
}
