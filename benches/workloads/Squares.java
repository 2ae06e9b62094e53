import java.util.stream.IntStream;

/** Nearly all of its time goes to starting Java, and to compiling this file. */
public class Squares {
    public static void main(String[] arguments) {
        System.out.println(IntStream.rangeClosed(1, 100).map(number -> number * number).sum());
    }
}
