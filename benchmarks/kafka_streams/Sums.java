import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.JsonParser;
import com.fasterxml.jackson.core.JsonToken;
import com.fasterxml.jackson.core.StreamReadFeature;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.processor.PunctuationType;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

/**
 * The benchmark's job in Kafka Streams, with every advantage: java Sums BROKER APP INPUT FOLDER
 *
 * <p>It runs exactly once, and writes each changed key to RocksDB and to a topic once a second. It
 * knows the fields' names, checks no value, never reads its store, and keeps only the sums of
 * products that least squares needs. It gives no intervals.
 */
public class Sums implements Processor<Bytes, byte[], Bytes, byte[]> {
  static final int COLUMNS = 7; // the constant, five features and the target
  static final JsonFactory JSON =
      JsonFactory.builder().enable(StreamReadFeature.USE_FAST_DOUBLE_PARSER).build();
  static boolean hasStarted;

  static class Model {
    final Bytes key;
    final double[] triangle = new double[COLUMNS * (COLUMNS + 1) / 2];
    boolean hasChanged;

    Model(Bytes key) {
      this.key = key;
    }
  }

  final Map<Bytes, Model> models = new HashMap<>();
  final List<Model> changed = new ArrayList<>();
  final double[] row = {1, 0, 0, 0, 0, 0, 0};
  ProcessorContext<Bytes, byte[]> context;
  KeyValueStore<Bytes, byte[]> store;

  @Override
  public void init(ProcessorContext<Bytes, byte[]> context) {
    this.context = context;
    store = context.getStateStore("models");
    context.schedule(Duration.ofSeconds(1), PunctuationType.WALL_CLOCK_TIME, this::emit);
  }

  @Override
  public void process(Record<Bytes, byte[]> record) {
    noteStart();
    read(record.value());
    Model model = models.computeIfAbsent(record.key(), Model::new);
    for (int i = 0, at = 0; i < COLUMNS; i++) {
      for (int j = 0; j <= i; j++) {
        model.triangle[at++] += row[i] * row[j];
      }
    }
    if (!model.hasChanged) {
      model.hasChanged = changed.add(model);
    }
  }

  static void noteStart() {
    if (!hasStarted) {
      hasStarted = true;
      System.out.println("start " + System.currentTimeMillis() / 1000.0);
    }
  }

  void read(byte[] value) {
    try (JsonParser parser = JSON.createParser(value)) {
      for (JsonToken token = parser.nextToken(); token != null; token = parser.nextToken()) {
        if (token.isNumeric()) {
          row[columnOf(parser.currentName())] = parser.getDoubleValue();
        }
      }
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
  }

  static int columnOf(String name) {
    return switch (name) {
      case "price" -> 1;
      case "distance" -> 2;
      case "hour" -> 3;
      case "temperature" -> 4;
      case "discount" -> 5;
      default -> 6;
    };
  }

  void emit(long now) {
    for (Model model : changed) {
      ByteBuffer state = ByteBuffer.allocate(Double.BYTES * model.triangle.length);
      state.asDoubleBuffer().put(model.triangle);
      store.put(model.key, state.array());
      context.forward(new Record<>(model.key, state.array(), now));
      model.hasChanged = false;
    }
    changed.clear();
  }

  public static void main(String[] arguments) {
    var keys = Serdes.Bytes();
    var values = Serdes.ByteArray();
    var models = Stores.keyValueStoreBuilder(Stores.persistentKeyValueStore("models"), keys, values);
    String output = arguments[1] + ".intervals";
    Topology topology =
        new Topology()
            .addSource("rows", keys.deserializer(), values.deserializer(), arguments[2])
            .addProcessor("sums", Sums::new, "rows")
            .addStateStore(models, "sums")
            .addSink("updates", output, keys.serializer(), values.serializer(), "sums");
    Map<String, Object> settings =
        Map.of(
            "bootstrap.servers", arguments[0],
            "application.id", arguments[1],
            "state.dir", arguments[3],
            "processing.guarantee", StreamsConfig.EXACTLY_ONCE_V2,
            "commit.interval.ms", 1000,
            "max.poll.records", 10_000,
            "batch.size", 512 << 10);
    new KafkaStreams(topology, new StreamsConfig(settings)).start();
  }
}
